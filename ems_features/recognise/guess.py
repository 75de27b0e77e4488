"""Proposed settings: how far each can be trusted, and fitting proposed columns to what the readers accept."""

from collections.abc import Set
from enum import Enum
from typing import Any, NamedTuple

from ems_features.ingest.parsing.columns import PLACE_ROLES, Roles, assign_roles, column_names
from ems_features.recognise.sample import Sample

_MISFITS = {
    "id": "counts rows, or is shared by different calls",
    "point": "holds no coordinates",
    "received_at": "holds no date with a time of day, such as 2024-03-25 14:30:00",
}


class Trust(Enum):
    """How sure a proposal is. `SURE` and `GUESS` take effect; the others are written as comments."""

    SURE = ""
    GUESS = "guess"
    SUGGESTED = "optional"
    OPEN = "TO SETTLE"


class Guess(NamedTuple):
    """A value for a key of the config."""

    value: Any
    trust: Trust = Trust.SURE
    why: str = ""
    evidence: tuple[str, ...] = ()
    """Lines of figures from the records, shown with the value."""

    @property
    def applies(self) -> bool:
        """Return whether the config has it as a setting rather than a comment."""
        return self.trust in (Trust.SURE, Trust.GUESS)


Guesses = dict[str, Guess]
"""By key or by role."""


def without_obvious(columns: Guesses, sample: Sample, roles: Roles) -> Guesses:
    """Return the proposed columns less those that the readers would find by their names anyway."""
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
