"""`ems store`: the commands for the care of a store. Each waits for a run to end, as runs do."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ems_features.errors import InputError
from pipelines.cli.options import ConfigOption, SetOption
from pipelines.config.file import ConfigFile
from warehouse.errors import StoreError

if TYPE_CHECKING:
    from pipelines.config.schema import Config

store_app = typer.Typer(
    help="Verify, back up and restore the store, and erase from it.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@store_app.command()
def verify(config: ConfigOption = None, overrides: SetOption = None) -> None:
    """Read every snapshot and archived file, and name what is damaged."""
    from pipelines.upkeep.backup import verify_store

    with _locked_store(config, overrides) as loaded:
        verdict = verify_store(loaded.store)
    for snapshot in verdict.unread:
        print(f"Warning: {snapshot} was not read, since a client has it open for writing.")
    if verdict.faults:
        raise StoreError("\n  ".join([f"The store {loaded.store} is not sound.", *verdict.faults]))
    print(f"The store is sound. Snapshots: {verdict.snapshots:,}. Archived files: {verdict.copies:,}.")


@store_app.command()
def backup(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder.")],
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Verify the store, and copy its snapshots and archive."""
    from pipelines.upkeep.backup import back_up

    with _locked_store(config, overrides) as loaded:
        size = back_up(loaded.store, folder.absolute())
    print(f"Backed up {size / 1e6:,.1f} MB to {folder}. It holds patient records, and only you can read it.")


@store_app.command()
def restore(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A backup.")],
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Put back from a backup whatever the store lacks or has damaged."""
    from pipelines.upkeep import backup
    from pipelines.upkeep.backup import verify_store

    with _locked_store(config, overrides, may_be_new=True) as loaded:
        restored = backup.restore(loaded, folder)
        faults = verify_store(loaded.store).faults
    if restored.snapshot:
        print(f"Restored and published {restored.snapshot}. Run `ems run` to take in newer files.")
    else:
        print("The published snapshot is sound, and stays. To go back in time, restore into an empty store.")
    print(f"Archived files restored: {restored.copies:,}.")
    if faults:
        raise StoreError("\n  ".join(["The backup could not mend everything.", *faults]))


@store_app.command()
def erase(
    call_ids: Annotated[
        list[str] | None, typer.Argument(metavar="[CALL_ID ...]", help="As the table calls has them.")
    ] = None,
    *,
    ids_from: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A file with an id on each line.")
    ] = None,
    before: Annotated[
        datetime | None,
        typer.Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="All calls before this local day."),
    ] = None,
    reused_ids: Annotated[
        bool, typer.Option("--reused-ids", help="Also a call that has the id of one erased earlier.")
    ] = False,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Remove calls from every snapshot and archived file, for good."""
    from pipelines.orchestration.history import clear_history
    from pipelines.upkeep.erase import erase_calls

    ids = [*(call_ids or ()), *(_read_ids(ids_from) if ids_from else ())]
    if not ids and not before:
        raise InputError("Name the calls to erase: give their ids, --ids-from FILE or --before YYYY-MM-DD.")
    if before and before > datetime.now():
        raise InputError(f"--before {before:%Y-%m-%d} is in the future, and would erase calls as they come.")
    with _locked_store(config, overrides) as loaded:
        count = erase_calls(
            loaded, ids, before.date() if before else None, clear_history, reused_ids=reused_ids
        )
    print(
        f"Published calls erased: {count:,}. They are gone from every snapshot, the working file and the "
        "archive, and stay out of later runs.\nYour own files, backups and reports were not changed. "
        "Run `ems run` to bring counts and models up to date."
    )


@store_app.command()
def forget(
    source: Annotated[Literal["calls", "gps"], typer.Argument(metavar="calls|gps")],
    name: Annotated[str, typer.Argument(metavar="FILE", help="As the table source_files has it.")],
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Delete the store's copy of a removed file, so that the next run drops its rows."""
    from pipelines.upkeep.erase import forget_file

    with _locked_store(config, overrides) as loaded:
        forget_file(loaded, source, name)
    print(f"Forgot {name}. The next run drops its rows, unless the file is still in its folder.")


@contextmanager
def _locked_store(
    config: Path | None, overrides: list[str] | None, *, may_be_new: bool = False
) -> Iterator["Config"]:
    from warehouse.access import private_files, set_readers
    from warehouse.store import Store

    loaded = ConfigFile.locate(config, overrides).load()
    if not (may_be_new or any(loaded.store.glob("*.duckdb")) or (loaded.store / "archive").is_dir()):
        raise StoreError(f"There is no store at {loaded.store}. Run `ems run` first, or check `store`.")
    with (
        Store(loaded.store).exclusive(lambda: print("Waiting for a run to end.", file=sys.stderr)),
        private_files(),
    ):
        yield loaded
        if may_be_new:
            set_readers(loaded.store, loaded.storage.group)


def _read_ids(file: Path) -> list[str]:
    try:
        return [line.strip() for line in file.read_text(encoding="utf-8-sig").splitlines() if line.strip()]
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Cannot read ids from {file}: {getattr(error, 'strerror', 'it is not UTF-8')}."
        ) from None
