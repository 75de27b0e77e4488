"""Which priorities are answered faster than which, by the recorded times."""

import itertools

import numpy as np
import pandas as pd

from ems_features.arrays import Floats

LEAST_CALLS = 20
"""A priority with fewer timed calls is not compared."""

_LONGEST_S = 4 * 3600
_MAX_COMPARED = 30
# Far beyond the usual 2, because many pairs are compared and calls close in time are not independent.
_LEAST_Z = 4
_LEAST_RATIO = 1.1
_WORDS = {"wait": "to dispatch", "drive": "drive", "response": "response"}


class Urgency:
    """The times of each priority's calls, taken from the first unit to arrive."""

    def __init__(self, calls: pd.DataFrame, responses: pd.DataFrame) -> None:
        """Take the tables `calls` and `unit_responses`."""
        first = responses.sort_values("on_scene_at", kind="stable").drop_duplicates("call_id")
        first = calls[["call_id", "priority"]].dropna().merge(first, on="call_id")
        spans = {
            "wait": first["dispatched_at"] - first["received_at"],
            "drive": first["on_scene_at"] - first["en_route_at"].fillna(first["dispatched_at"]),
            "response": first["on_scene_at"] - first["received_at"],
        }
        self._seconds: dict[str, dict[str, Floats]] = {}
        self.calls: dict[str, int] = first["priority"].value_counts().to_dict()
        """By priority, the commonest first."""
        for measure, span in spans.items():
            seconds = span.dt.total_seconds()
            for code, own in seconds[seconds.between(0, _LONGEST_S)].groupby(first["priority"]):
                if len(own) >= LEAST_CALLS:
                    self._seconds.setdefault(code, {})[measure] = np.sort(own.to_numpy())

    def is_timed(self, code: str) -> bool:
        """Return whether a priority has enough recorded times to be compared."""
        return code in self._seconds

    def faster_pairs(self) -> list[tuple[str, str]]:
        """Return (faster, slower) for the priorities that differ beyond doubt, the commonest first."""
        codes = list(filter(self.is_timed, self.calls))[:_MAX_COMPARED]
        signs = {pair: self._compare(*pair) for pair in itertools.combinations(codes, 2)}
        return [(one, other) if sign > 0 else (other, one) for (one, other), sign in signs.items() if sign]

    def median_s(self, code: str) -> float:
        """Return the median response, or else wait; infinite where too few calls have either."""
        own = self._seconds.get(code, {})
        return next((float(np.median(own[name])) for name in ("response", "wait") if name in own), np.inf)

    def describe(self, code: str) -> str:
        """Return a priority's median times in words."""
        medians = [f"{np.median(own):,.0f} s {_WORDS[name]}" for name, own in self._seconds[code].items()]
        return f"median {', '.join(medians)}"

    def _compare(self, one: str, other: str) -> int:
        """Return 1 if `one` is faster, -1 if it is slower, and 0 if the times are unclear or disagree."""
        ours, theirs = self._seconds[one], self._seconds[other]
        signs = {name: _sign(ours[name], theirs[name]) for name in ours.keys() & theirs.keys()}
        # Triage can take longer for the worst calls, so the wait counts by itself only if nothing else can.
        found = {sign for name, sign in signs.items() if sign and (name != "wait" or len(signs) == 1)}
        return found.pop() if len(found) == 1 else 0


def _sign(ours: Floats, theirs: Floats) -> int:
    """Mann–Whitney test of two sorted samples, whose medians must also differ enough to matter."""
    pairs = len(ours) * len(theirs)
    slower = (np.searchsorted(ours, theirs, "left") + np.searchsorted(ours, theirs, "right")).sum() / 2
    z = (slower - pairs / 2) / np.sqrt(pairs * (len(ours) + len(theirs) + 1) / 12)
    if z >= _LEAST_Z and np.median(theirs) >= _LEAST_RATIO * np.median(ours):
        return 1
    return -1 if z <= -_LEAST_Z and np.median(ours) >= _LEAST_RATIO * np.median(theirs) else 0
