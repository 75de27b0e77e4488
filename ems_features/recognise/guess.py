"""A proposed setting, and how far it can be trusted."""

from enum import Enum
from typing import Any, NamedTuple


class Trust(Enum):
    """The first two take effect; the others are written as comments."""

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
