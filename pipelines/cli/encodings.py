"""Making the command work in a locale that knows only ASCII."""

import codecs
import io
import os
import sys
import unicodedata

_ERRORS = "ems_plain"
_SIGNS = {
    "±": "+/-",
    "×": "x",
    "–": "-",
    "−": "-",
    "…": "...",
    "→": "->",
    "“": '"',
    "”": '"',
    "²": "2",
    "·": ".",
}


def restart_in_utf8_mode() -> None:
    """Restart Python in UTF-8 mode if it reads paths and arguments as ASCII, which is fixed at start-up."""
    arguments = sys.argv[1:]
    is_own_process = bool(arguments) and sys.orig_argv[-len(arguments) :] == arguments
    is_ascii = codecs.lookup(sys.getfilesystemencoding()).name == "ascii"
    if is_own_process and is_ascii and sys.orig_argv[1:3] != ["-X", "utf8"]:
        # The terminal is still what the locale says.
        variables = {"PYTHONIOENCODING": "ascii"} | os.environ | {"PYTHONUTF8": "1"}
        os.execve(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]], variables)


def print_any_character() -> None:
    """Print a character that the terminal lacks as a plainer sign, or else as its escape sequence."""
    codecs.register_error(_ERRORS, _plainer)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_ERRORS)


def print_utf8() -> None:
    """Write stdout as UTF-8, for output that a program reads, where a replaced character would be wrong."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")


def _plainer(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_plain, error.object[error.start : error.end])), error.end


def _plain(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("BOX DRAWINGS"):
        return "+" if " AND " in name else "|" if "VERTICAL" in name else "-"
    return _SIGNS.get(character) or character.encode("ascii", "backslashreplace").decode()
