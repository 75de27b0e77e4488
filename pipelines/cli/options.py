"""The options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ems_features.errors import InputError

if TYPE_CHECKING:
    from ems_features.ingest.settings import SourceSettings

ConfigOption = Annotated[
    Path | None,
    typer.Option(
        "--config", "-c", metavar="FILE", help="The config; by default $EMS_CONFIG, then ./ems.toml."
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, such as 'fleet.ambulances=[20]'."),
]
DayFirstOption = Annotated[
    bool | None, typer.Option("--day-first/--month-first", help="How to read a date like 04/07/2020.")
]


def file_settings(path: Path, encoding: str | None, day_first: bool | None = None) -> "SourceSettings":
    """How to read a file named on the command line. Raises `InputError` for an unknown `--encoding`."""
    from pydantic import ValidationError

    from ems_features.ingest.settings import SourceSettings

    try:
        return SourceSettings(path=path, encoding=encoding, day_first=day_first)
    except ValidationError:
        raise InputError(f"--encoding {encoding} is no text encoding; write it like cp1250.") from None


def reading_note(path: Path, note: str) -> str:
    """A reader's note on that file as a sentence, naming the option in place of the config's key."""
    return f"In {path}, {note.replace('set `encoding`', 'give --encoding')}."
