"""Reading a filled store as a stage would."""

from ems_features.progress import silent
from pipelines.config.file import ConfigFile
from pipelines.config.schema import Config
from pipelines.engine.plan import Plan
from pipelines.engine.stage import StageRun
from warehouse.store import Store


def stage_run(config_path: str, store: str, *overrides: str) -> tuple[Config, StageRun]:
    config = ConfigFile.locate(config_path, [f"store={store}", *overrides]).load()
    return config, StageRun(
        Store(config.store), config.timezone, frozenset(Plan(config).writers), lambda _: silent
    )
