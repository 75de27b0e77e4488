"""What Dagster loads, through `workspace.yaml` or `ems ui`. With no config, it shows the demo city."""

import json
import os
from pathlib import Path

from ems_features.time_zones import prefer_packaged_rules
from pipelines.config.file import CONFIG_VARIABLE, OVERRIDES_VARIABLE, ConfigFile
from pipelines.engine.plan import Plan
from pipelines.notify import Notifier
from pipelines.orchestration.definitions import build_definitions


def _config_file() -> ConfigFile:
    file = ConfigFile.locate(overrides=json.loads(os.environ.get(OVERRIDES_VARIABLE, "[]")))
    if file.path.exists() or CONFIG_VARIABLE in os.environ:
        return file
    demo = ConfigFile.locate(Path("demo", "ems.toml"), file.overrides)
    if not demo.path.exists():
        from pipelines.demo import generate_city

        generate_city(demo.path.parent)
    return demo


prefer_packaged_rules()
_FILE = _config_file()
definitions = build_definitions(Plan(_FILE.load()), notifier=Notifier.of(_FILE))
