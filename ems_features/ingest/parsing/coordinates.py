"""Coordinates that are not plain numbers: hemispheres, minutes and seconds, and thousands marks."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ems_features.arrays import Floats
from ems_features.ingest.parsing.values import to_numbers, to_text

_PART = r"\d+(?:[.,]\d+)?"
_ANGLE = (
    rf"(?i)^(?P<before>[-NSEW]?)\s*(?P<degrees>{_PART})"
    rf"(?:[°º˚d:\s]+(?P<minutes>{_PART})(?:['′’:\s]+(?P<seconds>{_PART}))?)?"
    r"""[°º˚'′’"″”\s]*(?P<after>[NSEW]?)$"""
)
# A typographer's minus, and the two ways in which a spreadsheet's accounting formats show one.
_OTHER_MINUS = rf"^(?:[−–](.+)|\(({_PART})\)|({_PART})-)$"
_LETTERED_PAIRS = (
    r"(?i)^\(?(?P<a>\d[^NSEW]*[NSEW])[,;/\s]*(?P<b>\d[^NSEW]*[NSEW])\)?$",
    r"(?i)^\(?(?P<a>[NSEW][^NSEW]*?)[,;/\s]*(?P<b>[NSEW][^NSEW)]*)\)?$",
)


def to_degrees(cells: pa.Array, hemispheres: str) -> Floats:
    """Return numbers, or angles such as 86°46'48"W, on the axis whose letters are "NS" or "EW"."""
    degrees = to_numbers(cells)
    if (is_open := np.isnan(degrees)).any():
        degrees[is_open] = _angles(to_text(cells.filter(is_open)), hemispheres)
    return degrees


def lettered_pairs(text: pa.Array) -> tuple[Floats, Floats]:
    """Return longitude and latitude from cells such as 36.16N 86.78W, in either order."""
    lon, lat = np.full(len(text), np.nan), np.full(len(text), np.nan)
    for pattern in _LETTERED_PAIRS:
        for half in pc.extract_regex(text, pattern).flatten():
            lon, lat = np.fmax(lon, _angles(half, "EW")), np.fmax(lat, _angles(half, "NS"))
    return lon, lat


def to_map_units(cells: pa.Array) -> Floats:
    """Return projected coordinates, which are large: 532,350 has a thousands mark.

    Where other cells have that mark before their decimals, it cannot be told, and is NaN.
    """
    numbers = to_numbers(cells)
    if pa.types.is_floating(cells.type) or not (np.abs(numbers) < 1000).any():
        return numbers
    text = to_text(cells)
    for mark in (",", r"\."):
        is_grouped = pc.match_substring_regex(text, rf"^-?[1-9]\d?\d?{mark}\d{{3}}$").fill_null(False)
        is_decimal = pc.match_substring_regex(text, rf"{mark}(\d\d?|\d{{4,}})$|\d{{4}}{mark}")
        grouped = np.nan if pc.any(is_decimal).as_py() else np.round(numbers * 1000)
        numbers = np.where(np.asarray(is_grouped), grouped, numbers)
    return numbers


def _angles(text: pa.Array, hemispheres: str) -> Floats:
    text = pc.replace_substring_regex(text, _OTHER_MINUS, r"-\1\2\3")
    before, *parts, after = pc.extract_regex(text, _ANGLE).flatten()
    degrees, minutes, seconds = (to_numbers(part) for part in parts)
    letter = pc.utf8_upper(pc.binary_join_element_wise(before, after, ""))
    positive, negative = hemispheres[0], hemispheres[1]
    signs = {"": 1.0, positive: 1.0, negative: -1.0, "-": -1.0, f"-{negative}": -1.0}
    sign = np.array([*signs.values(), np.nan])[pc.index_in(letter, pa.array(list(signs))).fill_null(-1)]
    is_wrong = (minutes >= 60) | (seconds > 60) | ((degrees % 1 > 0) & ~np.isnan(minutes))
    angle = sign * (degrees + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600)
    return np.where(is_wrong, np.nan, angle)


# JOINED: Degrees whose signs stand in columns of their own, as GPS receivers write them: 39.7, N, 104.9, W.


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
