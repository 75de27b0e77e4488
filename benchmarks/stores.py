"""Reading a filled store as a stage would."""

from ems_features.progress import silent
from pipelines.config import Config
from pipelines.config_file import ConfigFile
from pipelines.plan import Plan
from pipelines.stage import StageRun
from warehouse.store import Store


def stage_run(config_path: str, store: str, *overrides: str) -> tuple[Config, StageRun]:
    config = ConfigFile.locate(config_path, [f"store={store}", *overrides]).load()
    return config, StageRun(
        Store(config.store), config.timezone, frozenset(Plan(config).writers), lambda _: silent
    )
