"""`ems run`: run the pipeline in the terminal."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pipelines.config.file import ConfigFile
from pipelines.config.sections import Job
from pipelines.notify import Failure, Notifier

if TYPE_CHECKING:
    from pipelines.config.schema import Config


def run_and_summarise(file: ConfigFile, select: Sequence[str], job: Job | None = None) -> None:
    """Run the selected assets, or the whole job if none is selected, and print the summary."""
    config = run_in_terminal(file, select, job)
    from pipelines.cli.summary import print_summary

    print_summary(config)


def run_in_terminal(file: ConfigFile, select: Sequence[str], job: Job | None = None) -> "Config":
    """Run with progress on stderr, and return the config. A failure is sent to `[notify]` and raised."""
    notifier, reporter = Notifier.of(file), None
    try:
        # A mistake in the config is reported before the seconds that the stages take to import.
        config = file.load()
        from pipelines.cli.progress import TerminalReporter
        from pipelines.orchestration.runner import run_pipeline

        reporter = TerminalReporter()
        run_pipeline(config, select, reporter, job, notifier)
    except Exception as error:
        name = job or ("selection" if select else "retrain")
        failure = Failure("command", name, type(error).__name__, reporter.unfinished if reporter else None)
        for warning in notifier.tell(failure):
            print(f"Warning: {warning}", file=sys.stderr)
        raise
    return config
