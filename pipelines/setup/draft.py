"""A config in the making: each key with how far it is trusted, and its text as TOML."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, time
from typing import Any

from ems_features.ingest.kinds import SETUP_ORDER
from ems_features.recognise.guess import Guess, Trust
from pipelines.config.file import apply_override

Key = tuple[str, ...]

_HEADING = """\
# Written by `ems init`. Look over each line marked "guess"; `ems check` shows what they lead to.
# A line that starts with # takes effect once the # is removed; ## marks evidence from the records.
# Paths start from this file's folder."""
_SECTIONS = (*SETUP_ORDER, "fleet", "rules", "evaluation")


class Draft:
    """A config's keys, each with its guess. A key given with `--set` overrides whatever is proposed."""

    def __init__(self, overrides: Sequence[str]) -> None:
        given: dict[str, Any] = {}
        for override in overrides:
            apply_override(override, given)
        self._given = {key: Guess(value) for key, value in _flattened(given)}
        self._proposed: dict[Key, Guess] = {}

    @property
    def lines(self) -> dict[Key, Guess]:
        """Every proposed or given key, with its guess."""
        return self._proposed | self._given

    def is_given(self, *key: str) -> bool:
        """Whether the user set this key, or one above or below it."""
        return any(given[: len(key)] == key[: len(given)] for given in self._given)

    def propose(self, section: Key, guesses: Mapping[str, Guess]) -> None:
        """Set keys under `section`, except those that the user gave."""
        for name, guess in guesses.items():
            if not self.is_given(*section, name):
                self._proposed[*section, name] = guess

    def values(self) -> dict[str, Any]:
        """The keys that take effect, nested as in the file."""
        values: dict[str, Any] = {}
        for (*parents, name), guess in self.lines.items():
            if guess.applies:
                table = values
                for parent in parents:
                    table = table.setdefault(parent, {})
                table[name] = guess.value
        return values

    def marked(self, trust: Trust) -> dict[str, Guess]:
        """The guesses with this level of trust, by dotted key."""
        return {".".join(key): guess for key, guess in self.lines.items() if guess.trust is trust}

    def text(self) -> str:
        """The config as TOML, with reasons as comments, and guesses that do not apply commented out."""
        tables: dict[Key, list[str]] = {(): [_HEADING]}
        for key, guess in self.lines.items():
            depth = 2 if key[1:2] == ("columns",) and len(key) > 2 else min(len(key) - 1, 1)
            tables.setdefault(key[:depth], [f"[{_key(key[:depth])}]"]).append(_line(key[depth:], guess))
        return "\n\n".join("\n".join(tables[key]) for key in sorted(tables, key=_table_order)) + "\n"


def toml_value(value: Any) -> str:
    """The value as inline TOML."""
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{_key((name,))} = {toml_value(item)}" for name, item in value.items()) + " }"
        )
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, date | time | float):
        return str(value)
    # JSON's strings, whole numbers and booleans are TOML's, but for one control character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _flattened(values: dict[str, Any], parents: Key = ()) -> Iterator[tuple[Key, Any]]:
    for name, value in values.items():
        if isinstance(value, dict) and value:
            yield from _flattened(value, (*parents, name))
        else:
            yield (*parents, name), value


def _table_order(key: Key) -> tuple[int, Key]:
    return (-1 if not key else _SECTIONS.index(key[0]) if key[0] in _SECTIONS else len(_SECTIONS)), key


def _key(parts: Key) -> str:
    return ".".join(part if re.fullmatch(r"[A-Za-z0-9_-]+", part) else toml_value(part) for part in parts)


def printable(text: str) -> str:
    """Replace control characters by spaces, so that a cell cannot end a comment or steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _line(key: Key, guess: Guess) -> str:
    remark = printable(": ".join(filter(None, (guess.trust.value, guess.why))))
    line = f"{'' if guess.applies else '# '}{_key(key)} = {toml_value(guess.value)}"
    line += f" # {remark}" * bool(remark)
    return "\n".join([line, *(f"    ## {printable(fact)}" for fact in guess.evidence)])
