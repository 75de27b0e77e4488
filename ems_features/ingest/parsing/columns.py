"""Column names: the roles that they imply, the user's own mapping, and listing them safely in messages."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from ems_features.errors import InputError

# A date, a time, a coordinate, a phone number, a long number or an e-mail address.
_DATA = re.compile(r"\d[-/:.,]\d\d|\d{5}|\d{3}[ )]+\d{3}|\w@\w|^[-+]?\d+[.,]\d+$")
_NUMERIC = r"^\W*\d[\d\W]*[A-Za-z]{0,3}[\d\W]*$|^(?i:(multi)?(point|linestring))"
_USUAL_NAMES = frozenset({"id", "name", "time", "date", "lon", "lat", "longitude", "latitude", "address"})
_ROWS_COMPARED = 200
_MAX_NAME_LENGTH = 80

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
CALL_ROLES: Roles = {
    "id": names(
        "call_id call_number call_no ems_call_number incident_id incident_number incident_no "
        "cad_incident_id event_id event_number id"
    ),
    "unit_id": names("unit_id unit unit_number vehicle_id vehicle ambulance_id ambulance callsign"),
    "priority": names("final_priority priority call_priority priority_code"),
    "received_at": (
        *time_names("received call_received alarm"),
        *names(
            "call_datetime call_date_and_time datetime_of_call call_timestamp call_time "
            "time_of_call incident_datetime created_at datetime timestamp time date"
        ),
    ),
    "dispatched_at": time_names("dispatched dispatch assigned"),
    "en_route_at": time_names("en_route"),
    "on_scene_at": time_names("on_scene first_on_scene arrived arrival"),
    "left_scene_at": time_names("left_scene depart_scene"),
    "at_hospital_at": time_names("at_hospital hospital_arrival"),
    "available_at": time_names("available cleared clear"),
    # A column of this name may hold a patient's home address, so it has to be mapped.
    "destination": (),
    "unit_lon": names("unit_lon unit_longitude"),
    "unit_lat": names("unit_lat unit_latitude"),
    **PLACE_ROLES,
}
MILESTONES = tuple(role for role in CALL_ROLES if role.endswith("_at"))

GPS_ROLES: Roles = {
    "vehicle_id": names(
        "vehicle_id vehicle unit_id unit ambulance_id ambulance callsign device_id taxi_id cab "
        "track_id trace_id trip_id"
    ),
    "time": (*time_names("recorded gps fix"), *names("timestamp datetime time epoch ts date")),
    # A bare "speed" could be in any unit, so it has to be mapped.
    "speed_kmh": names("speed_kmh speed_kph"),
    "heading_deg": names("heading_deg heading bearing course"),
    "status": names("status unit_status vehicle_status"),
    **PLACE_ROLES,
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
    close = difflib.get_close_matches(wanted, _shown_names(header, table), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(
        f"{file} has no column {wanted!r}, which `{setting}` names.{hint} "
        f"Correct the setting; the columns are: {list_columns(header, table)}."
    )


def list_columns(header: Sequence[str], table: pa.Table | None = None) -> str:
    """Return a header in a form fit for a message. Its `table` helps to tell it from a row of data."""
    if table is not None and is_first_row_data(table):
        return "not named, since the file has no header row. Add one"
    if not (shown := _shown_names(header, table)):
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


def is_first_row_data(table: pa.Table) -> bool:
    """Return whether some column's name is a time or a number of the same form as the cells below it."""
    for name, cells in zip(table.column_names, table.slice(0, _ROWS_COMPARED).columns, strict=True):
        if pa.types.is_string(cells.type) and re.match(r"\W*\d+[-/:.,]\d", name):
            forms = pc.replace_substring_regex(pc.utf8_trim_whitespace(cells), r"\d+", "9").to_pylist()
            if 2 * forms.count(re.sub(r"\d+", "9", name)) > len(forms):
                return True
    return False


def _shown_names(header: Sequence[str], table: pa.Table | None = None) -> list[str]:
    """Return the names that a message may quote: none, unless they are evidently column names.

    In a file without a header, the row taken for one is a patient's record.
    """
    named = [name for name in header if name]
    if any(_DATA.search(name) and not _is_code(name) for name in named):
        return []
    has_usual_name = any(name.lower() in _USUAL_NAMES for name in named)
    if table is not None:
        if not (has_usual_name or _has_words_above_numbers(table)):
            return []
        # In JSON, the keys of a nested object may be people's names.
        own = zip(table.column_names, table.columns, strict=True)
        rare = {name for name, cells in own if "." in name and 2 * cells.null_count >= len(cells) > 0}
        named = [name for name in named if name not in rare]
    return [name for name in named if len(name) <= _MAX_NAME_LENGTH]


def _is_code(name: str) -> bool:
    """Return whether a name is an identifier with digits, such as eTimes.01 or EPSG27700."""
    return bool(re.fullmatch(r"[^\W\d][\w.]*", name))


def _has_words_above_numbers(table: pa.Table) -> bool:
    for name, cells in zip(table.column_names, table.slice(0, _ROWS_COMPARED).columns, strict=True):
        if not pa.types.is_string(cells.type):
            if not pa.types.is_null(cells.type):
                return True
        elif re.search(r"[^\W\d]", name) and not re.match(r"\W*\d", name):
            filled = cells.filter(pc.not_equal(cells, ""))
            numbers = pc.sum(pc.match_substring_regex(filled, _NUMERIC)).as_py() or 0
            if numbers > 0.8 * len(filled):
                return True
    return False
