"""Which of a file's columns plays which role: by the user's mapping, else by its name."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence

import pyarrow as pa

from ems_features.errors import InputError
from ems_features.ingest.headers import is_first_row_data, shown_names

Column = str | tuple[str, ...]
"""A column's name; or for a time, those of its parts, such as its date and its time of day."""

Roles = Mapping[str, Sequence[str]]
"""For each role, the plain names that obviously mean it, the likeliest first."""


def plain_name(name: str) -> str:
    """Return a column name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def names(text: str) -> tuple[str, ...]:
    """Return the plain names in a list separated by spaces."""
    return tuple(plain_name(name) for name in text.split())


def time_names(events: str) -> tuple[str, ...]:
    """Return the usual ways of naming the time of any of these events."""
    forms = ("{}at", "{}datetime", "{}dttm", "{}dateandtime", "{}timestamp", "{}time", "time{}")
    return tuple(form.format(event) for event in names(events) for form in (*forms, "{}"))


PLACE_ROLES: Roles = {
    "lon": names("lon longitude lng long lon_dd point_x x x_coord x_coordinate easting"),
    "lat": names("lat latitude lat_dd point_y y y_coord y_coordinate northing"),
    "point": names("geometry geom the_geom wkt point coordinates lat_lon lat_long location"),
}


def find_column(
    wanted: str, header: Sequence[str], *, file: str, setting: str, table: pa.Table | None = None
) -> str:
    """Return the header's spelling of a column that the config names."""
    matches = [name for name in header if name == wanted] or [
        name for name in header if plain_name(name) == plain_name(wanted)
    ]
    if matches:
        return matches[0]
    close = difflib.get_close_matches(wanted, shown_names(header, table), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(
        f"{file} has no column {wanted!r}, which `{setting}` names.{hint} "
        f"Correct the setting; the columns are: {list_columns(header, table)}."
    )


def list_columns(header: Sequence[str], table: pa.Table | None = None) -> str:
    """Return a header in a form fit for a message. Its `table` helps to tell it from a row of data."""
    if table is not None and is_first_row_data(table):
        return "not named, since the file has no header row. Add one"
    if not (shown := shown_names(header, table)):
        return (
            "not shown, since the row taken for the header may be data. Check that the file has a header row"
        )
    hidden = sum(map(bool, header)) - len(shown[:80])
    return ", ".join(name[:40] for name in shown[:80]) + f" and {hidden:,} more" * bool(hidden)


def assign_roles(
    header: Sequence[str],
    roles: Roles,
    mapping: Mapping[str, Column],
    *,
    source: str,
    file: str,
    table: pa.Table | None = None,
) -> dict[str, Column]:
    """Return the column of each role that has one."""
    for role in mapping:
        if role not in roles:
            raise InputError(
                f"`{source}.columns` has the unknown key {role!r}. Each key is a role and each "
                f"value a column of the file; the roles are: {', '.join(roles)}."
            )
    assigned: dict[str, Column] = {}
    for role, column in mapping.items():
        setting = f"{source}.columns.{role}"
        found = [
            find_column(name, header, file=file, setting=setting, table=table)
            for name in column_names(column)
        ]
        if len(found) > 1 and not is_time_role(role):
            raise InputError(f"`{setting}` names {len(found)} columns, as only a time may. Name one.")
        if found:
            assigned[role] = tuple(found) if len(found) > 1 else found[0]
    taken = {name for column in assigned.values() for name in column_names(column)}
    free = {plain_name(name): name for name in reversed(header) if name not in taken}
    for role, candidates in roles.items():
        if role not in mapping and (match := _take_column(role, candidates, free)):
            assigned[role] = match
    return assigned


def column_names(column: Column) -> tuple[str, ...]:
    """Return the names in a role's column or columns: none if the role is turned off."""
    return tuple(filter(None, (column,) if isinstance(column, str) else column))


def is_time_role(role: str) -> bool:
    """Return whether a role's cells are times."""
    return role == "time" or role.endswith("_at")


def _take_column(role: str, candidates: Sequence[str], free: dict[str, str]) -> Column | None:
    """Take the likeliest free column; for a time of day, with the date that is named to go with it."""
    if is_time_role(role):
        halves = [name for name in candidates if name.replace("datetime", "date") in free]
        candidates = [*candidates, *(name.replace("datetime", "time") for name in halves)]
    match = next((name for name in candidates if name in free), None)
    if match is None:
        return None
    column = free.pop(match)
    if is_time_role(role) and "time" in match and not re.search("date|stamp", match):
        dates = [match.replace("time", "date")]
        if role in ("time", "received_at", "depart_at"):
            dates += ["date", "calldate", "incidentdate"]
        if date := next((name for name in dates if name in free), None):
            return free.pop(date), column
    return column
