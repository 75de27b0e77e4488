"""`ems init`: write a first config for a region's files."""

import os
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from ems_features.errors import InputError
from ems_features.ingest.kinds import INPUT_KINDS
from ems_features.recognise.guess import Guess, Trust
from pipelines.setup.draft import Draft, printable, toml_value


def write_config(
    file: Path,
    paths: Mapping[str, Path],
    overrides: Sequence[str],
    *,
    timezone: str | None,
    place: str | None,
) -> None:
    """Write a new config for the inputs in `paths`, which are by section, and print what was guessed.

    Raises `InputError` if the file exists or an input cannot be used. With `place`, the roads are downloaded.
    """
    file = Path(os.path.abspath(file.expanduser()))  # noqa: PTH100
    file = file / "ems.toml" if file.is_dir() else file
    if os.path.lexists(file):
        raise InputError(
            f"{file} exists, and is never overwritten. Edit it, remove it or name another folder."
        )
    draft = Draft(overrides)
    if place and ("roads" in paths or draft.is_given("roads", "path")):
        raise InputError("--place downloads the roads, so give either it or --roads.")
    if not (paths or place or any(draft.is_given(source, "path") for source in INPUT_KINDS)):
        raise InputError("Name at least one input, as in `ems init region --calls calls.csv`.")
    draft.propose((), {"name": Guess(place or file.parent.name or "Region")})
    draft.propose((), {"timezone": Guess(timezone)} if timezone else {})
    for source, path in paths.items():
        draft.propose((source,), {"path": Guess(_as_written(path, file.parent))})
    if place:
        from ems_features.ingest.download import download_place

        _make_folder(file.parent)
        print(f"Downloading {place} from OpenStreetMap.", file=sys.stderr)
        extract = _as_written(download_place(place, file.parent), file.parent)
        draft.propose(("roads",), {"path": Guess(extract, why="© OpenStreetMap contributors, ODbL")})

    from pipelines.setup.proposal import Proposal

    proposal = Proposal(draft, file)
    try:
        proposal.complete()
    except InputError as error:
        passed_over = [
            f"{key}: {guess.why}." for key, guess in draft.marked(Trust.GUESS).items() if guess.value == ""
        ]
        end = "No config was written. Give any setting as --set KEY=VALUE."
        raise InputError("\n".join([str(error), *passed_over, end])) from error
    _write_new(file, draft.text())
    _print_outcome(draft, file, [concern.message for concern in proposal.concerns], proposal.lacking())


def _as_written(path: Path, folder: Path) -> str:
    """The path for the config: relative if inside the region's folder, so that the folder can be moved."""
    path = path.expanduser().absolute()
    path = path.parent.resolve() / path.name if ".." in path.parts else path
    written = path.relative_to(folder).as_posix() if path.is_relative_to(folder) else str(path)
    return f"./{written}" if written.startswith("~") else written


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Name another.") from None


def _write_new(file: Path, text: str) -> None:
    try:
        content = text.encode()
    except UnicodeEncodeError:
        raise InputError("A path is not valid UTF-8, so no config can name it. Rename the file.") from None
    _make_folder(file.parent)
    try:
        with file.open("xb") as stream:
            stream.write(content)
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}. Name another folder.") from None


def _print_outcome(draft: Draft, file: Path, warnings: list[str], lacking: list[str]) -> None:
    print(f"Wrote {file}")
    headings = {
        Trust.GUESS: "Guessed:",
        Trust.OPEN: "To settle first, by editing the line and removing its #:",
    }
    for trust, heading in headings.items():
        if marked := draft.marked(trust):
            print(heading)
        for key, guess in marked.items():
            print(f"  {key} = {toml_value(guess.value)}" + f"  ({guess.why})" * bool(guess.why))
            for fact in guess.evidence:
                print(f"      {printable(fact)}")
    for warning in warnings:
        print(f"Warning: {printable(warning)}")
    if lacking:
        print(f"To compare policies, add {', '.join(f'[{source}]' for source in lacking)}.")
    option = "" if file == Path.cwd() / "ems.toml" else f" -c {shlex.quote(str(file))}"
    select = " --select calls" * ("evaluation.train_days" in draft.marked(Trust.SUGGESTED))
    print(f"Next: ems check{option}\nThen: ems run{option}{select}")
