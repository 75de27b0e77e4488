"""Whether a service sends units on before they are back at a station, by how soon they get new jobs."""

from typing import NamedTuple

import pandas as pd
from scipy.special import pdtr, pdtrc

from ems_features.recognise.guess import Guess, Trust

# A CAD system that clears a forgotten job on the next dispatch leaves gaps of a few seconds.
_SOON_S = (5, 90)
_BACK_AT_BASE_S = (300, 1800)
# Where units must return first, some are still sent soon, from jobs that ended beside a station.
_SHARE_BESIDE_A_STATION = 0.3
_LEAST_DISPATCHES = 10
_BY_CHANCE = 0.001


class _Soon(NamedTuple):
    """Dispatches soon after clearing."""

    recorded: int
    if_free: float
    """How many there would be at the rate of units that have had time to return."""


def guess_dispatch_en_route(responses: pd.DataFrame) -> Guess | None:
    """Return `rules.dispatch_en_route`, given `unit_responses`; None if no unit's jobs can be followed."""
    jobs = responses.dropna(subset=["unit_id", "dispatched_at"]).sort_values("dispatched_at", kind="stable")
    jobs = jobs.drop_duplicates(["unit_id", "call_id"])
    gap_s = (jobs.groupby("unit_id")["dispatched_at"].shift(-1) - jobs["available_at"]).dt.total_seconds()
    if not gap_s.count():
        return None
    soon = _count_soon(gap_s)
    # Status errors put a dispatch just before the clearing as often as just after it.
    errors = int(gap_s.between(-_SOON_S[1], -_SOON_S[0], inclusive="left").sum())
    otherwise = _SHARE_BESIDE_A_STATION * soon.if_free + errors
    is_shown = soon.recorded >= max(_LEAST_DISPATCHES, 1.5 * otherwise)
    is_shown &= pdtrc(soon.recorded - 1, otherwise) < _BY_CHANCE
    # A hospital may be a station too, which a scene is not.
    ends_at_scene = jobs["on_scene_at"].notna() & jobs["at_hospital_at"].isna()
    at_scene = _count_soon(gap_s[ends_at_scene])
    if at_scene.if_free >= _LEAST_DISPATCHES:
        is_shown &= at_scene.recorded > _SHARE_BESIDE_A_STATION * at_scene.if_free
    if not is_shown and (_are_too_few(soon, errors) or _are_too_few(at_scene, 0)):
        why = "if units take calls on their way back to a station; the records suggest that they do not"
        return Guess(True, Trust.SUGGESTED, why)
    if not is_shown:
        why = "the records cannot tell, but most services do so, and false would show larger savings"
        return Guess(True, Trust.GUESS, why)
    evidence = (
        f"{soon.recorded:,} of {gap_s.count():,} jobs were followed by the unit's next dispatch in "
        f"{_SOON_S[0]} to {_SOON_S[1]} s",
        f"status errors and jobs that end beside a station would explain about {otherwise:,.0f}",
    )
    return Guess(True, Trust.GUESS, "units get new calls before they can be back at a station", evidence)


def _are_too_few(soon: _Soon, errors: int) -> bool:
    """Return whether units are clearly sent less often just after clearing than later."""
    is_rare = soon.recorded - errors < 2 * _SHARE_BESIDE_A_STATION * soon.if_free
    return bool(is_rare and pdtr(soon.recorded, soon.if_free + errors) < 10 * _BY_CHANCE)


def _count_soon(gap_s: pd.Series) -> _Soon:
    def within(window_s: tuple[int, int]) -> tuple[int, float]:
        """Return the dispatches in a window after clearing, and the seconds that units waited in it."""
        waited_s = (gap_s.clip(*window_s) - window_s[0]).sum()
        return int(gap_s.between(*window_s, inclusive="right").sum()), float(waited_s)

    (soon, soon_s), (later, later_s) = within(_SOON_S), within(_BACK_AT_BASE_S)
    return _Soon(soon, soon_s * later / max(later_s, 1))
