"""The errors that the warehouse raises for a user to act on."""

from pathlib import Path

# DuckDB and SQLite pass on the system's words, and not its error number.
_LACK_OF_ROOM = ("No space left", "quota exceeded", "File too large", "disk is full", "disk I/O error")


class StoreError(Exception):
    """The store cannot be used as it is. The message says why and what to do."""


class StoreInUseError(StoreError):
    """Another client holds the file."""


def is_out_of_room(error: BaseException | None) -> bool:
    """Whether this error, or one that led to it, comes of a full disk."""
    seen: list[BaseException] = []
    # Dagster raises a step's error again from its own wrapper, which closes the chain into a loop.
    while error is not None and error not in seen:
        if any(words in str(error) for words in _LACK_OF_ROOM):
            return True
        seen.append(error)
        error = error.__cause__ or error.__context__
    return False


def out_of_room(store_folder: Path) -> StoreError:
    """The error to raise when the store's disk is full."""
    return StoreError(
        f"Cannot write to the store {store_folder}: its disk is full or failing. What was published is "
        "intact. Free some space, or lower `keep_snapshots`, and run again."
    )
