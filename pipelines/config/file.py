"""Finding and reading `ems.toml`, with `--set` overrides. Light to import, so `ems sql` starts quickly."""

import contextlib
import os
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ems_features.errors import InputError

if TYPE_CHECKING:
    from pipelines.config.schema import Config

CONFIG_VARIABLE = "EMS_CONFIG"
OVERRIDES_VARIABLE = "EMS_OVERRIDES"
"""A JSON list of `key=value`, by which `ems ui` hands its `--set` to the processes that Dagster starts."""


@dataclass(frozen=True)
class ConfigFile:
    """A config's path, and the `key=value` overrides to apply to it."""

    path: Path
    overrides: tuple[str, ...] = ()

    @classmethod
    def locate(cls, path: Path | str | None = None, overrides: Sequence[str] | None = None) -> "ConfigFile":
        """The file given, else `$EMS_CONFIG`, else `./ems.toml`. A folder stands for its `ems.toml`."""
        found = Path(path or os.environ.get(CONFIG_VARIABLE) or "ems.toml").expanduser().absolute()
        return cls(found / "ems.toml" if found.is_dir() else found, tuple(overrides or ()))

    def load(self) -> "Config":
        """The validated config. Raises `InputError`, naming each key at fault."""
        from pipelines.config.schema import validate

        return validate(self._values(), self.path)

    def store_folder(self) -> Path:
        """The store's folder, found without validating the rest of the config."""
        return Path(self._values()["store"])

    def salvage(self, section: str) -> dict[str, Any]:
        """The values without validation. If the file is not valid TOML, only that section is tried."""
        values: dict[str, Any] = {}
        try:
            values = self._parse()
        except InputError:
            with contextlib.suppress(OSError, tomllib.TOMLDecodeError):
                text = self.path.read_text(encoding="utf-8-sig", errors="replace")
                found = re.search(rf"^[ \t]*\[{section}\].*?(?=^[ \t]*\[|\Z)", text, re.MULTILINE | re.DOTALL)
                values = tomllib.loads(found[0]) if found else {}
        for override in self.overrides:
            with contextlib.suppress(InputError):
                apply_override(override, values)
        return values

    def _values(self) -> dict[str, Any]:
        values = self._parse()
        for override in self.overrides:
            apply_override(override, values)
        values["store"] = self._absolute("store", values.get("store", "store"))
        if "?" in values["store"]:
            raise InputError(
                f"DuckDB cannot write in {values['store']}, since it takes a ? in a path for the start of "
                "options. Set `store` to a folder whose path has none."
            )
        for name, section in values.items():
            if isinstance(section, dict) and "path" in section:
                section["path"] = self._absolute(f"{name}.path", section["path"])
        return values

    def _absolute(self, key: str, path: Any) -> str:
        if not isinstance(path, str) or not path:
            raise InputError(f"{self.path}: `{key}` must be a path in quotes, not {path!r}.")
        return str(self.path.parent / Path(path).expanduser())

    def _parse(self) -> dict[str, Any]:
        try:
            content = self.path.read_bytes()
            is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
            text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
        except FileNotFoundError:
            raise InputError(
                f"There is no config at {self.path}. Name one with -c FILE, write one from your files with "
                "`ems init --calls FILE`, or try `ems demo` for an example."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot read the config {self.path}: {error.strerror}.") from None
        except UnicodeDecodeError:
            raise InputError(f"{self.path} is not UTF-8 text. Save it as UTF-8.") from None
        text = re.sub(r"\r\n?", "\n", text)
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text)
        try:
            # Text that is copied from a web page has no-break spaces.
            return tomllib.loads(text.replace("\u00a0", " "))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{self.path} is not valid TOML: {error}.{_hint(text, str(error))}") from None


def _hint(text: str, error: str) -> str:
    """Show the line at fault, with the remedy for the usual slips."""
    if not (found := re.search(r"at line (\d+)", error)):
        return ""
    line = text.split("\n")[int(found[1]) - 1].strip()
    remedy = ""
    if re.search("[“”‘’]", line):
        remedy = '\nUse straight quotes (").'
    elif "\\" in line:
        remedy = "\nWrite a path with / or in single quotes, since \\ is special in double ones."
    return f" The line is: {_without_secret(line)[:200]}{remedy}"


def _without_secret(text: str) -> str:
    """Cut off a webhook's address or a command's arguments, since either may hold a password."""
    return re.sub(r"(webhook|command|://).+", r"\1 ...", text, count=1, flags=re.DOTALL)


def apply_override(override: str, values: dict[str, Any]) -> None:
    """Put one `key=value` into a config's nested values."""
    key, equals, text = override.partition("=")
    try:
        # TOML's own parser, so that quoted parts such as calls.keep."Call Type" work.
        nested = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        nested = {}
    if not equals or len(nested) != 1:
        raise InputError(
            f"--set needs key=value, such as fleet.ambulances=[20]; got {_without_secret(override)!r}."
        )
    while True:
        [(part, nested)] = nested.items()
        if not isinstance(nested, dict):
            values[part] = text if part in ("store", "path") and text[:1] not in "\"'" else _value(text)
            return
        if not isinstance(values.setdefault(part, {}), dict):
            raise InputError(
                f"--set {_without_secret(override)}: `{part}` is a single value, with no keys under it."
            )
        values = values[part]


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
