"""The column of priorities, and their order where their words make it plain."""

import re

from ems_features.recognise.guess import Guess, Guesses, Trust
from ems_features.recognise.sample import Sample
from ems_features.recognise.words import known, without_accents, words_of

_MAX_CODES = 20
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


def priority_order(codes: list[str]) -> Guesses:
    """Return `priorities` and `critical`. Bare numbers and letters run either way, so are only offered."""
    if len(codes) < 2:
        return {}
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
    is_mpds = {"D", "E"} <= set(codes) <= set("EDCBAOΩ")
    ordered = sorted(codes, key="EDCBAOΩ".index) if is_mpds else sorted(codes)
    return {
        "priorities": Guess(ordered, Trust.SUGGESTED, "put the most urgent first"),
        "critical": Guess(ordered[:1], Trust.SUGGESTED, "the codes of critical calls"),
    }


def _step(code: str, scale: tuple[str, ...]) -> int | None:
    """The whole code must fit, apart from a label, so that "not critical" is not read as critical."""
    text = " ".join(re.findall(r"[a-z]+|\d+", without_accents(code).lower()))
    label = r"(?:(?:priority|code|category|cat|p|\d+) )*"
    fits = (re.fullmatch(rf"{label}(?:{words})(?: priority)?", text) for words in scale)
    return next((step for step, match in enumerate(fits) if match), None)
