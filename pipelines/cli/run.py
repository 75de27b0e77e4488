"""`ems run`."""

from collections.abc import Sequence

from pipelines.cli.progress import TerminalReporter
from pipelines.config_file import ConfigFile
from pipelines.schedule_settings import Job


def run_and_summarise(file: ConfigFile, select: Sequence[str], job: Job | None = None) -> None:
    # A mistake in the config is reported before the seconds that the stages take to import.
    config = file.load()
    from pipelines.cli.summary import print_summary
    from pipelines.runner import run_pipeline

    run_pipeline(config, select, TerminalReporter(), job)
    print_summary(config)
