"""`ems run`."""

from collections.abc import Sequence

from pipelines.cli.progress import TerminalReporter
from pipelines.config_file import ConfigFile


def run_and_summarise(file: ConfigFile, select: Sequence[str]) -> None:
    # A mistake in the config is reported before the seconds that Dagster takes to import.
    config = file.load()
    from pipelines.cli.summary import print_summary
    from pipelines.runner import run_pipeline

    run_pipeline(config, select, TerminalReporter())
    print_summary(config)
