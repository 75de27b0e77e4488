"""What is recorded of a rejected row: its used columns, less any cell that may belong to another column.

A stray comma or a missing cell moves a name or a phone number under the header of a coordinate. So a cell is
shown only if it has the form that its column calls for, and is otherwise masked: `***, ###-####`.
"""

import json
import re
from collections.abc import Mapping
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import shapely

from ems_features.arrays import Bools, Ints
from ems_features.ingest.parsing.values import decoded, is_filled, to_text

Kind = Literal["place", "other place", "time", "text"]

_DECIMAL = r"[-+]?\d+[.,]\d+(e[-+]?\d+)?"
_WKT = r"(srid=\d+;)?(multi)?(point|linestring|polygon) ?[zm]* ?(\([-+\d\s.,()e]*|empty)"
_PLACE = rf"^(0|{_DECIMAL}|[(\[]?{_DECIMAL}[,; ]+{_DECIMAL}[)\]]?|{_WKT})$"
_TIME = r"^[-\d ./,t]*\d:\d\d[-+\d:., ]*([ap]m|z|utc)?$"
_FORMS: Mapping[Kind, str] = {"place": _PLACE, "other place": _PLACE, "time": _TIME}
_ROWS_COMPARED = 2000
_MASK_LENGTH = 40


class RejectedCells:
    """The cells of some rejected rows in the columns of `kinds`, judged by those of the usable rows."""

    def __init__(self, table: pa.Table, kinds: Mapping[str, Kind], rejected: Ints, usable: Ints) -> None:
        """`rejected` and `usable` are row positions in `table`."""
        compared = usable[:: len(usable) // _ROWS_COMPARED + 1]
        self._cells: dict[str, pa.Array] = {}
        self._misfits: dict[str, Bools] = {}
        self._is_malformed, self._lacks_place = np.zeros((2, len(rejected)), dtype=np.bool_)
        for name, kind in kinds.items():
            column = table.column(table.column_names.index(name))
            self._cells[name] = own = decoded(column.take(rejected))
            self._misfits[name] = np.zeros(len(rejected), dtype=np.bool_)
            if _is_text(own.type):
                own = to_text(own)
                self._misfits[name] = ~_fits(own, kind, to_text(column.take(compared).combine_chunks()))
            self._is_malformed |= self._misfits[name] & (kind != "text")
            self._lacks_place |= ~is_filled(own) & (kind == "place")

    def have_moved(self, name: str) -> Bools:
        """Return which cells are unlike their column, in a row whose place or time is too."""
        return np.logical_and(self._misfits[name], self._is_malformed)

    def as_json(self) -> list[str]:
        """Return each rejected row as a JSON object, with the cells that may have moved masked."""
        shown = {name: _values(own) for name, own in self._cells.items()}
        for name, misfits in self._misfits.items():
            for row in np.flatnonzero(misfits & (self._is_malformed | self._lacks_place)).tolist():
                shown[name][row] = _masked(str(shown[name][row]))
        return [
            json.dumps(
                {name: own[row] for name, own in shown.items()}, default=_json_value, ensure_ascii=False
            )
            for row in range(len(self._lacks_place))
        ]


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def _fits(text: pa.Array, kind: Kind, usual: pa.Array) -> Bools:
    """Whether each cell is empty, is of its kind, or is but for its digits that of a usable row."""
    fits = pc.or_(text.is_null(), pc.is_in(_digits_masked(text), _digits_masked(usual.unique())))
    if kind in _FORMS:
        fits = pc.or_kleene(fits, pc.match_substring_regex(text, _FORMS[kind], ignore_case=True))
    return np.asarray(fits, dtype=np.bool_)


def _digits_masked(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, r"\d", "#")


def _masked(text: str) -> str:
    masked = re.sub(r"[^ -/:-@\[-`{-~]+", "***", re.sub(r"\d", "#", text))
    return masked[:_MASK_LENGTH] + "..." * (len(masked) > _MASK_LENGTH)


def _values(cells: pa.Array) -> list[object]:
    try:
        return list(cells.to_pylist())
    except (OverflowError, ValueError):  # a time beyond the year 9999
        return list(to_text(cells).to_pylist())


def _json_value(value: object) -> str:
    if isinstance(value, bytes):
        with np.errstate(invalid="ignore"):
            shape = shapely.from_wkb(value, on_invalid="ignore")
        return f"({len(value):,} bytes)" if shape is None else str(shape.wkt)
    return str(value)
