"""The column of priorities, and their order where their words or the recorded times make it plain."""

import itertools
import re

import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.recognise.guess import Guess, Guesses, Trust
from ems_features.recognise.sample import Sample
from ems_features.recognise.words import known, without_accents, words_of

LEAST_CALLS = 20
"""A priority with fewer timed calls is not compared."""

_LONGEST_S = 4 * 3600
_MAX_COMPARED = 30
# Far beyond the usual 2, because many pairs are compared and calls close in time are not independent.
_LEAST_Z = 4
_LEAST_RATIO = 1.1
_WORDS = {"wait": "to dispatch", "drive": "drive", "response": "response"}

_MAX_CODES = 20
_MAX_SHOWN = 10
_RARE = 0.02
_MPDS_LEVELS = "EDCBAOΩ"
_DETERMINANT = re.compile(r"(?i)\d{1,2}[- ]?([EDCBAOΩ])[- ]?\d{1,2}[- ]?[A-Z]?")
_CODE = re.compile(rf"{_DETERMINANT.pattern}|\w|(p|c|cat|code|prio|priority|category)? ?\d\d?[a-z]?")
_BESIDE = frozenset(
    {
        "priority",
        "category",
        "call",
        "incident",
        "dispatched",
        "response",
        "number",
        "final",
        "initial",
        "type",
        "patient",
    }
)
# Each scale runs from the most urgent; the number is how many of its steps are critical.
_SCALES = (
    (("echo", "delta", "charlie", "bravo", "alpha", "omega"), 2),
    (("2305001", "2305003", "2305005", "2305007"), 1),  # NEMSIS eDispatch.05
    (
        (
            "purple",
            "red|rot|rouge|rojo|rosso|vermelho|rood",
            "orange|amber|naranja|arancione|laranja",
            "yellow|gelb|jaune|amarillo|giallo|amarelo|geel",
            "green|grun|vert|verde|groen",
            "white|blanco|bianco",
        ),
        0,
    ),
    (
        (
            "critical|life threatening|immediate|highest|very high",
            "emergent|emergency|high|hoch|haute|alta",
            "urgent|serious",
            "medium|moderate|mittel|moyenne|media",
            "low|lower acuity|less urgent|minor|niedrig|basse|baja|bassa|baixa",
            "non (?:acute|urgent|emergency|emergent)|routine|scheduled|lowest|very low",
        ),
        1,
    ),
)


class Urgency:
    """Compares how fast each priority is answered, by the times of each call's first unit to arrive."""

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


def priority_column(sample: Sample) -> Guess | None:
    """Return the column with a few codes that is named as a priority; the final one, of several."""
    ranks = {}
    for name in sample.texts:
        words, codes = words_of(name), sample.series(name).dropna()
        if known(words) <= _BESIDE and words & {"priority", "category"} and codes.nunique() <= _MAX_CODES:
            is_named = "priority" in words
            if is_named or codes.str.fullmatch(r"(?i)(c|cat|category)? ?[1-5]").all():
                is_full = len(codes) >= len(sample) / 2
                ranks[name] = (
                    is_named,
                    is_full,
                    "patient" not in words or "dispatched" in words,
                    "final" in words,
                    "initial" not in words,
                    -len(words),
                )
    if not ranks:
        return None
    best = max(ranks, key=ranks.__getitem__)
    return Guess(best) if ranks[best][0] else Guess(best, Trust.GUESS, "its codes look like priorities")


def listable_codes(priorities: pd.Series) -> list[str]:
    """Return the codes, less any that one call alone has and that might be a name or a note."""
    return [
        code
        for code, calls in priorities.value_counts(sort=False).items()
        if calls > 1 or _CODE.fullmatch(code) or any(_step(code, scale) is not None for scale, _ in _SCALES)
    ]


def priority_order(codes: list[str], urgency: Urgency | None = None) -> Guesses:
    """Return `priorities` and `critical`: by the codes' words, else by the recorded times.

    Bare numbers and letters run either way, so they are only offered unless the times leave no doubt.
    """
    if len(codes) < 2:
        return {}
    found = _by_words(codes) or _by_determinants(codes) or _by_times(codes, urgency)
    if urgency is None:
        return found
    timed = [code for code in found["priorities"].value if urgency.is_timed(code)]
    shown = set(sorted(timed, key=urgency.calls.__getitem__, reverse=True)[:_MAX_SHOWN])
    evidence = tuple(
        f"{code}: {urgency.calls[code]:,} calls; {urgency.describe(code)}" for code in timed if code in shown
    )
    return found | {"priorities": found["priorities"]._replace(evidence=evidence)}


def _sign(ours: Floats, theirs: Floats) -> int:
    """Mann–Whitney test of two sorted samples, whose medians must also differ enough to matter."""
    pairs = len(ours) * len(theirs)
    slower = (np.searchsorted(ours, theirs, "left") + np.searchsorted(ours, theirs, "right")).sum() / 2
    z = (slower - pairs / 2) / np.sqrt(pairs * (len(ours) + len(theirs) + 1) / 12)
    if z >= _LEAST_Z and np.median(theirs) >= _LEAST_RATIO * np.median(ours):
        return 1
    return -1 if z <= -_LEAST_Z and np.median(ours) >= _LEAST_RATIO * np.median(theirs) else 0


def _by_words(codes: list[str]) -> Guesses:
    for scale, critical_steps in _SCALES:
        steps = {code: step for code in codes if (step := _step(code, scale)) is not None}
        if len(steps) == len(codes) == len(set(steps.values())):
            ordered = sorted(codes, key=steps.__getitem__)
            critical = [code for code in ordered if steps[code] < critical_steps]
            return {
                "priorities": Guess(ordered, Trust.GUESS, "most urgent first, by their words"),
                "critical": Guess(critical, Trust.GUESS, "by their words")
                if critical
                else Guess(ordered[:1], Trust.SUGGESTED, "the codes of critical calls"),
            }
    return {}


def _by_determinants(codes: list[str]) -> Guesses:
    """An MPDS determinant such as 09E01 has its level in the middle. Any other code ranks last."""
    levels = {code: match[1].upper() for code in codes if (match := _DETERMINANT.fullmatch(code))}
    if len(levels) < 0.8 * len(codes) or len(set(levels.values())) < 2:
        return {}
    ordered = sorted(levels, key=lambda code: (_MPDS_LEVELS.index(levels[code]), code))
    return {
        "priorities": Guess(
            [*ordered, *sorted(set(codes) - set(levels))], Trust.GUESS, "by their MPDS levels"
        ),
        "critical": Guess([code for code in ordered if levels[code] in "ED"], Trust.GUESS, "Echo and Delta"),
    }


def _by_times(codes: list[str], urgency: Urgency | None) -> Guesses:
    """Order the codes by recorded times, which need only show which way a numbered scale runs.

    Neighbours on a scale are often answered alike.
    """
    scales = _possible_scales(codes)
    ordered = scales[0] if scales else sorted(codes)
    if urgency and (pairs := urgency.faster_pairs()):
        fitting = [scale for scale in scales if all(scale.index(a) < scale.index(b) for a, b in pairs)]
        ordered = fitting[0] if fitting else sorted(codes, key=urgency.median_s)
        timed = list(filter(urgency.is_timed, ordered))
        is_all_timed = sum(urgency.calls[code] for code in timed) >= (1 - _RARE) * sum(urgency.calls.values())
        if fitting or (is_all_timed and set(itertools.pairwise(timed)) <= set(pairs)):
            ordered = _with_strays_last(ordered, urgency)
            return {
                "priorities": Guess(ordered, Trust.GUESS, "most urgent first, by how fast each is answered"),
                "critical": Guess(_most_urgent(ordered, urgency), Trust.GUESS, "the most urgent"),
            }
    return {
        "priorities": Guess(
            ordered, Trust.SUGGESTED, "put the most urgent first; the records do not settle it"
        ),
        "critical": Guess(ordered[:1], Trust.SUGGESTED, "the codes of critical calls"),
    }


def _possible_scales(codes: list[str]) -> list[list[str]]:
    """Return the orders in which codes that are numbers, or single letters, could run."""
    if _is_mpds(codes):
        return [sorted(codes, key=_MPDS_LEVELS.index), sorted(codes)]
    numbers = {code: _number(code) for code in codes}
    if None not in numbers.values() and len(set(numbers.values())) == len(codes):
        rising = sorted(codes, key=lambda code: numbers[code] or 0)
    elif all(len(code) == 1 and code.isalpha() for code in codes):
        rising = sorted(codes, key=str.upper)
        if ord(rising[-1].upper()) - ord(rising[0].upper()) > len(codes):
            return []
    else:
        return []
    return [rising, rising[::-1]]


def _is_mpds(codes: list[str]) -> bool:
    return "D" in codes and bool(set(codes) & set("EOΩ")) and set(codes) <= set(_MPDS_LEVELS)


def _number(code: str) -> int | None:
    found = re.findall(r"[0-9]+", code)
    return int(found[0]) if len(found) == 1 else None


def _with_strays_last(ordered: list[str], urgency: Urgency) -> list[str]:
    """Move to the end a rare first code that lies apart from the scale, such as 9 for unknown."""
    first, second = map(_number, ordered[:2])
    if first is None or second is None or abs(first - second) == 1 or urgency.is_timed(ordered[0]):
        return ordered
    return [*_with_strays_last(ordered[1:], urgency), ordered[0]]


def _most_urgent(ordered: list[str], urgency: Urgency) -> list[str]:
    """The first code, and the next too where the first is rare, as a code for cardiac arrest is."""
    if _is_mpds(ordered) and ordered[0] in "ED":
        return [code for code in ordered if code in "ED"]
    calls = list(itertools.accumulate(urgency.calls[code] for code in ordered))
    enough = next(n for n, count in enumerate(calls, 1) if count >= _RARE * calls[-1])
    return ordered[: min(enough, len(ordered) - 1)]


def _step(code: str, scale: tuple[str, ...]) -> int | None:
    """Return a code's position on a scale, if the whole code fits: "not critical" is not "critical"."""
    text = " ".join(re.findall(r"[a-z]+|\d+", without_accents(code).lower()))
    label = r"(?:(?:priority|code|category|cat|p|\d+) )*"
    fits = (re.fullmatch(rf"{label}(?:{words})(?: priority)?", text) for words in scale)
    return next((step for step, match in enumerate(fits) if match), None)
