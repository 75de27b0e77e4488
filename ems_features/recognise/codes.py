"""Which columns name the call, the unit and the site, and which rows a user may want to keep."""

import re
from collections.abc import Set

import numpy as np
import pandas as pd

from ems_features.local_time import DAY_S
from ems_features.recognise.guess import Guess, Trust
from ems_features.recognise.sample import Sample
from ems_features.recognise.time_columns import TimeColumn
from ems_features.recognise.words import known, without_accents, words_of

_CALL_WORDS = {"call": 4, "incident": 3, "response": 2, "dispatched": 2, "alarm": 2}
_BESIDE_A_UNIT = frozenset({"number", "name", "response", "dispatched", "device"})
_BESIDE_A_HOSPITAL = frozenset({"hospital", "name", "number", "transport", "to", "received", "final"})
_MAX_HOSPITALS = 150
_ONE_CALL_S = 3 * 3600
_FLAGS = frozenset({"true", "false", "yes", "no", "y", "n", "t", "f"})
_MAX_KINDS = 200
_MAX_LISTED = 6
_WANTED = re.compile(r"medic|\bems\b|\baid\b|ambulan|rettung|sanit|\b[ab]ls\b|^open$|^active$")


def call_id(sample: Sample, received: TimeColumn) -> Guess | None:
    """Return the column that the rows of one call share, and those of different calls do not."""
    scores = {}
    for name in sample.texts:
        words = words_of(name)
        score = max((_CALL_WORDS.get(word, 0) for word in words), default=0)
        is_named = "number" in words or (words == known(words) and score >= _CALL_WORDS["incident"])
        if not is_named or known(words) - {"number", *_CALL_WORDS} or (not score and words != {"number"}):
            continue
        ids = sample.series(name)
        if "number" not in words and not ids.dropna().str.contains(r"\d{3}").all():
            continue
        if _tells_calls_apart(ids, received) and (score or not _counts_rows(ids)):
            scores[name] = (ids.count() >= 0.9 * received.filled, words == known(words), score)
    if not scores:
        return None
    best = max(scores, key=scores.__getitem__)
    if all(scores[best]):
        return Guess(best)
    return Guess(best, Trust.GUESS, "rows that share it count as one call")


def unit_id(sample: Sample, kinds: tuple[str, ...] = ("unit",)) -> Guess | None:
    """Return the column that names the vehicle, by the first of these words that fits."""
    for kind in kinds:
        found = [
            name
            for name in sample.texts
            if kind in (words := words_of(name))
            and words <= {kind, *_BESIDE_A_UNIT}
            and not set(sample.series(name).dropna().str.lower()) <= _FLAGS
        ]
        if found:
            best = max(found, key=lambda name: (sample.series(name).count(), sample.series(name).nunique()))
            return Guess(best) if kind == kinds[0] else Guess(best, Trust.GUESS, "taken for the vehicle")
    return None


def destination(sample: Sample) -> Guess | None:
    """Return the column that names the hospital, if it has the few, recurring values of one.

    Any other might hold addresses or free text, which must not reach the warehouse.
    """
    ranks = {}
    for name in sample.texts:
        words, cells = words_of(name), sample.series(name).dropna()
        if "hospital" in words and words <= _BESIDE_A_HOSPITAL and not set(cells.str.lower()) <= _FLAGS:
            counts = cells.value_counts()
            is_recurring = len(counts) <= _MAX_HOSPITALS and (counts == 1).sum() <= 0.1 * len(cells)
            if is_recurring and not cells.str.contains(r"\d[:.,]\d").any():
                ranks[name] = ("number" not in words, len(cells))
    if not ranks:
        return None
    best = max(ranks, key=ranks.__getitem__)
    return Guess(best, Trust.GUESS, f"taken for the hospital: it has {sample.series(best).nunique()} values")


def repeating_id(sample: Sample) -> Guess | None:
    """Return a bare id or name that many fixes share."""
    for name in sample.texts:
        if words_of(name) in ({"number"}, {"name"}) and 2 * sample.series(name).nunique() <= len(sample):
            return Guess(name, Trust.GUESS, "taken for the vehicle")
    return None


def has_unknown_code(sample: Sample) -> bool:
    """Return whether a column whose name is not understood has few enough values to be the vehicle's."""
    unknown = [name for name in sample.texts if not known(words_of(name)) - {"number", "name"}]
    codes = [sample.series(name) for name in unknown]
    return any(
        1 < code.nunique() <= len(sample) / 5 and not code.str.contains(r"\d[.,]\d").any() for code in codes
    )


def named(sample: Sample, wanted: Set[str], beside: Set[str] = frozenset()) -> str | None:
    """Return the first column that has all the wanted words, and no others but those beside."""
    return next((name for name in sample.texts if wanted <= words_of(name) <= {*wanted, *beside}), None)


def keep_suggestion(sample: Sample) -> Guess | None:
    """Suggest a filter on a column of kinds: the medical calls, or the open hospitals."""
    kinds = {
        name: found
        for name in sample.texts
        if words_of(name) & {"type", "category", "status"}
        and 1 < sample.series(name).nunique() <= _MAX_KINDS
        and (found := sample.categories(name))
    }
    for name, found in kinds.items():
        wanted = [kind for kind in found if _WANTED.search(without_accents(kind).lower())]
        if 0 < len(wanted) < len(found):
            other = next(kind for kind in found if kind not in wanted)
            return Guess({name: wanted[:_MAX_LISTED]}, Trust.SUGGESTED, f"leaves out such as {other!r}")
    for name, found in kinds.items():
        return Guess({name: found[:2]}, Trust.SUGGESTED, "to use only some kinds of row")
    return None


def _tells_calls_apart(ids: pd.Series, received: TimeColumn) -> bool:
    """Return whether ids group rows into calls. They are compared within a day, as some restart daily."""
    rows = pd.DataFrame({"id": ids, "at": received.seconds, "day": received.seconds // DAY_S}).dropna()
    calls = rows.groupby(["id", "day"])["at"]
    is_together = rows["at"] - calls.transform("min") <= _ONE_CALL_S
    is_varied = rows["id"].nunique() >= min(0.3 * rows["at"].nunique(), 20)
    return bool(is_varied and is_together.mean() >= 0.9 and calls.ngroups >= 0.2 * rows["at"].nunique())


def _counts_rows(ids: pd.Series) -> bool:
    numbers = pd.to_numeric(ids, errors="coerce").to_numpy(dtype=float)
    return bool(numbers[0] in (0, 1) and len(numbers) > 1 and (np.diff(numbers) == 1).mean() >= 0.8)
