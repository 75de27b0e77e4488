"""Degrees whose signs stand in columns of their own, as GPS receivers write them: 39.7, N, 104.9, W."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ems_features.arrays import Floats
from ems_features.ingest.values import to_text


def letter_columns(
    names: tuple[str, str], header: Sequence[str], cells_of: Callable[[str], pa.Array]
) -> list[str]:
    """Return the columns that follow the two named ones, if they hold only E or W, and N or S."""
    following = dict(itertools.pairwise(header))
    found = [following.get(name, "") for name in names]
    if not all(found) or set(found) & set(names):
        return []
    for name, letters in zip(found, ("EW", "NS"), strict=True):
        text = pc.ascii_upper(to_text(cells_of(name)))
        if not pc.all(pc.is_in(text.drop_null(), pa.array(list(letters)))).as_py():
            return []
    return found


def with_hemispheres(
    x: Floats, y: Floats, names: tuple[str, str], header: Sequence[str], cells_of: Callable[[str], pa.Array]
) -> tuple[Floats, Floats]:
    """Sign the degrees if they have none, and each of the two named columns is followed by its letters."""
    if (x < 0).any() or (y < 0).any() or not (columns := letter_columns(names, header, cells_of)):
        return x, y
    signed = []
    for degrees, name, negative in zip((x, y), columns, "WS", strict=True):
        signs = pc.if_else(pc.equal(pc.ascii_upper(to_text(cells_of(name))), negative), -1.0, 1.0)
        signed.append(degrees * np.asarray(signs.fill_null(np.nan)))
    return signed[0], signed[1]
