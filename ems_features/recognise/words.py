"""A column's name to the meanings of its words, however they are joined or abbreviated."""

import functools
import re
import unicodedata

from ems_features.recognise.nemsis import nemsis_name
from ems_features.recognise.vocabulary import MEANINGS

Words = frozenset[str]

UNKNOWN = "?"
"""Starts a word that is not in the vocabulary."""

_LONGEST_NAME = 200
_CAMEL_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
_IDIOMS = {
    r"\bcall sign\b": "callsign",
    r"\bas of\b": "updated",
    r"\b(?:number|no|num) of\b": "count",
    r"\blocal (?=time|date)|(?<=time) local\b": " ",
    r"\bphone pick ?up\b": "received",
    r"\bdrop off\b": "dropoff",
    r"\bpick up\b": "pickup",
    r"\bclock start\b": "received",
    r"^ad ts$": "created time",
    r"^ds ts$": "dispatched time",
    r"^en ts$": "enroute time",
    r"^ar ts$": "arrived time",
}
# German control rooms name a time after the radio status that the crew sent.
_RADIO_STATUS = re.compile(r"(?i)(?:zeit[ _]?)?(?:status|fms)[ _-]?([13478])(?:[ _]?zeit)?")
_BY_STATUS = {"3": "enroute", "4": "scene", "7": "left scene", "8": "arrived hospital", "1": "available"}
# In a compound, a shorter word is too often there by chance.
_SHORT_PARTS = frozenset({"id", "no", "nr", "dt", "tm", "ts", "at", "on", "of", "to", "en", "in"})


@functools.lru_cache(maxsize=4096)
def words_of(name: str) -> Words:
    """Return the meanings in a name: {"received", "time"} for `RcvdDtTm` and `Eingangszeit` alike."""
    if status := _RADIO_STATUS.fullmatch(name):
        name = f"{_BY_STATUS[status[1]]} time"
    text = _CAMEL_JOINT.sub(" ", without_accents(nemsis_name(name) or name[:_LONGEST_NAME].replace("°", "o")))
    text = " ".join(re.findall(r"[^\W\d_]+", text.replace("#", " number ").casefold()))
    for idiom, plain in _IDIOMS.items():
        text = re.sub(idiom, plain, text)
    return frozenset(meaning for token in text.split() for meaning in _meanings(token) if meaning)


def known(words: Words) -> Words:
    """Return those that are in the vocabulary."""
    return frozenset(word for word in words if not word.startswith(UNKNOWN))


def without_accents(text: str) -> str:
    """Return text with é as e."""
    parts = unicodedata.normalize("NFKD", text)
    return unicodedata.normalize("NFC", "".join(part for part in parts if not unicodedata.combining(part)))


def _meanings(token: str) -> list[str]:
    if parts := _split(token):
        return [MEANINGS[part] for part in parts]
    # Chinese, Japanese and Korean put no spaces between words.
    inside = [meaning for word, meaning in MEANINGS.items() if word >= "\u3000" and word in token]
    return inside or [UNKNOWN + token]


@functools.lru_cache(maxsize=4096)
def _split(token: str) -> tuple[str, ...]:
    """Return the words that make up the whole token, or none."""
    if token in MEANINGS:
        return (token,)
    for end in range(len(token) - 1, 0, -1):
        head, rest = token[:end], token[end:]
        if head in MEANINGS and _may_join(head, rest):
            # German joins words with an s.
            tail = _split(rest) or (_split(rest[1:]) if rest[0] == "s" else ())
            if tail and _may_join(tail[0], head):
                return (head, *tail)
    return ()


def _may_join(word: str, neighbour: str) -> bool:
    is_axis = word in ("x", "y") and MEANINGS.get(neighbour) == "point"
    return len(word) > 2 or word in _SHORT_PARTS or is_axis or not word.isascii()
