import os
from pathlib import Path

import pytest

from pipelines.config_file import ConfigFile


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data."""
    if not os.environ.get("EMS_REAL_DATA"):
        pytest.skip("EMS_REAL_DATA names no folder of real data")
    return Path(os.environ["EMS_REAL_DATA"]).resolve()


@pytest.fixture(scope="session")
def city_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("city")


@pytest.fixture(scope="session")
def city(city_folder):
    """The hidden truth of a small generated city, whose raw files and ems.toml are in `city_folder`."""
    from pipelines.demo import SMALL, generate_city

    return generate_city(city_folder, seed=0, size=SMALL)


@pytest.fixture(scope="session")
def quick_training():
    """Overrides under which every policy trains in moments."""
    learner = "{episodes = 4, transfer_episodes = 2, checkpoints = 2, checkpoint_calls = 1}"
    tuning = "policies.tuning={rounds = 1, pairs = 2, calls = 300}"
    return [tuning, f"policies.score_network={learner}", f"policies.gain_network={learner}"]


@pytest.fixture(scope="session")
def city_store(city, city_folder, quick_training):
    """The small city's store after a whole run: `city_store.read(TABLE)`, `city_store.query(sql)`."""
    from pipelines.runner import run_pipeline
    from warehouse.store import Store

    config = ConfigFile.locate(city_folder, quick_training).load()
    run_pipeline(config)
    return Store(config.store)
