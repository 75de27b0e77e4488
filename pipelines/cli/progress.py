"""Progress on stderr: bars on a terminal, and plain lines in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import rich.progress
from rich.console import Console

from ems_features.progress import Progress
from pipelines.engine.session import Reporter, StageOutcome

_LOG_EVERY_S = 10


class TerminalReporter(Reporter):
    """Shows each stage's progress and outcome on stderr."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self.unfinished: str | None = None
        """The stage that began and has not finished."""

    def waiting(self) -> None:
        """Say that another run holds the store."""
        self._console.print("Another run is using this store; waiting for it to end.")

    @contextmanager
    def computing(self, stage: str) -> Iterator[Callable[[str], Progress]]:
        """Yield a function that opens a labelled progress bar, or logs a line now and then off a terminal."""
        self.unfinished = stage
        if not self._console.is_terminal:
            yield self._log_lines
            return
        bars = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(),
            rich.progress.TaskProgressColumn(),
            rich.progress.TimeElapsedColumn(),
            console=self._console,
            transient=True,
            refresh_per_second=4,
        )

        def open_bar(label: str) -> Progress:
            task = bars.add_task(f"  {label}", total=None)
            return lambda done, total: bars.update(task, completed=done, total=total)

        with bars:
            bars.add_task(stage, total=None)
            yield open_bar

    def finished(self, stage: str, outcome: StageOutcome) -> None:
        """Print the stage's time and row count, or why it was skipped."""
        self.unfinished = None
        table, rows = next(iter(outcome.row_counts.items()))
        done = "stands until the next retraining" if outcome.is_held else "up to date"
        if outcome.was_computed:
            done = f"{outcome.duration_s:6.1f} s  {rows:,} rows in {table}"
        self._console.print(f"{stage:<22}{done}", style=None if outcome.was_computed else "dim")

    def _log_lines(self, label: str) -> Progress:
        logged_at = time.monotonic()

        def log(done: int, total: int) -> None:
            nonlocal logged_at
            if time.monotonic() - logged_at >= _LOG_EVERY_S:
                logged_at = time.monotonic()
                self._console.print(f"  {label}: {done / max(total, 1):.0%}")

        return log
