"""Dagster's run history, kept in the store so that `ems run` and `ems ui` share it."""

from pathlib import Path

from warehouse.store import Store

# Capturing a step's output would take the terminal away from the progress bars.
_INSTANCE_SETTINGS = """\
telemetry:
  enabled: false
nux:
  enabled: false
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager
"""


def dagster_home(store_folder: Path) -> Path:
    """The folder of the history, set up on first use. Its `dagster.yaml` is then the user's to edit."""
    Store(store_folder).create_folder()
    home = store_folder / "dagster"
    home.mkdir(exist_ok=True)
    settings = home / "dagster.yaml"
    if not settings.exists():
        settings.write_text(_INSTANCE_SETTINGS)
    return home
