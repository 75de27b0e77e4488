"""Which of a file's columns plays which role: by the user's mapping, else by its name."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence

from ems_features.errors import InputError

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


def find_column(wanted: str, header: Sequence[str], *, file: str, setting: str) -> str:
    """Return the header's spelling of a column that the config names."""
    matches = [name for name in header if name == wanted] or [
        name for name in header if plain_name(name) == plain_name(wanted)
    ]
    if matches:
        return matches[0]
    close = difflib.get_close_matches(wanted, header, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(
        f"{file} has no column {wanted!r}, which `{setting}` names.{hint} "
        f"Correct the setting; the columns are: {list_columns(header)}."
    )


def list_columns(header: Sequence[str]) -> str:
    """Return a header in a form fit for a message."""
    return ", ".join(name[:40] for name in header[:80])


def assign_roles(
    header: Sequence[str], roles: Roles, mapping: Mapping[str, str], *, source: str, file: str
) -> dict[str, str]:
    """Return the column of each role that has one."""
    for role in mapping:
        if role not in roles:
            raise InputError(
                f"`{source}.columns` has the unknown key {role!r}. Each key is a role and each "
                f"value a column of the file; the roles are: {', '.join(roles)}."
            )
    assigned = {
        role: find_column(name, header, file=file, setting=f"{source}.columns.{role}")
        for role, name in mapping.items()
        if name
    }
    free = {plain_name(name): name for name in reversed(header) if name not in assigned.values()}
    for role, candidates in roles.items():
        match = next((name for name in candidates if name in free), None)
        if match is not None and role not in mapping:
            assigned[role] = free.pop(match)
    return assigned
