"""Turning recognised columns into a mapping that suits the readers."""

from collections.abc import Set

from ems_features.ingest.columns import PLACE_ROLES, Roles, assign_roles, column_names
from ems_features.recognise.guess import Guess, Guesses, Trust
from ems_features.recognise.sample import Sample

_MISFITS = {
    "id": "counts rows, or is shared by different calls",
    "point": "holds no coordinates",
    "received_at": "holds no date with a time of day, such as 2024-03-25 14:30:00",
}


def without_obvious(columns: Guesses, sample: Sample, roles: Roles) -> Guesses:
    """Leave out a mapping that says nothing more than the columns' names do."""
    unasked = [assign_roles(header, roles, {}, source="", file="") for header in sample.headers]
    is_obvious = {
        role: all(found.get(role) == guess.value for found in unasked) for role, guess in columns.items()
    }
    # The place's roles go together, and choose among a file's ways of giving it.
    place = columns.keys() & PLACE_ROLES
    is_plain_place = all(is_obvious[role] for role in place) and all(
        found.keys() & PLACE_ROLES == place for found in unasked
    )
    return {
        role: guess
        for role, guess in columns.items()
        if not (is_plain_place if role in place else is_obvious[role])
    }


def reconcile(columns: Guesses, sample: Sample, roles: Roles, *, judged: Set[str]) -> Guesses:
    """Fit the columns to the readers, which need a named column in every file and take obvious names unasked.

    A role among `judged` whose obvious column was passed over is turned off.
    """
    unasked = [assign_roles(header, roles, {}, source="", file="") for header in sample.headers]
    fitted = {}
    for role, guess in columns.items():
        if all(map(sample.is_in_every_file, column_names(guess.value))):
            fitted[role] = guess
        elif not any(found.get(role) == guess.value for found in unasked):
            fitted[role] = Guess(guess.value, Trust.SUGGESTED, "once every file has this column")
    taken = {role: guess.value for role, guess in fitted.items() if guess.applies}
    has_place = bool(columns.keys() & PLACE_ROLES)
    for header in sample.headers:
        for role, column in assign_roles(header, roles, taken, source="", file="").items():
            name = column_names(column)[-1]
            is_passed_over = role in judged and role not in taken and name in sample.texts
            is_passed_over &= role not in columns or not columns[role].applies
            if is_passed_over and not (has_place and role in PLACE_ROLES):
                fitted[role] = Guess(
                    "", Trust.GUESS, f"{name!r} {_MISFITS.get(role, 'does not fit this role')}"
                )
    return fitted
