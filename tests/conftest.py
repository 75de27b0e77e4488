import os
import shutil
import sys
import tarfile
from pathlib import Path

import pytest

from pipelines.config.file import ConfigFile

# The runs that tests make fail must not be reported to a real webhook.
os.environ.pop("EMS_NOTIFY_WEBHOOK", None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep the tests that need a whole run, the real data or a browser out of `make test-quick`."""
    for item in items:
        if {"city_store", "real_data", "page"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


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
    from pipelines.orchestration.runner import run_pipeline
    from warehouse.store import Store

    config = ConfigFile.locate(city_folder, quick_training).load()
    run_pipeline(config)
    return Store(config.store)


@pytest.fixture(scope="session")
def _released_unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(Path(__file__).with_name("released") / "region.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "region"


@pytest.fixture
def released(_released_unpacked, tmp_path):
    """The folder of a project that release 4c2ebc7 ran elsewhere, with its `store/`; see released/make.py.

    Its 1,326 calls came in `calls/part1.csv` to `part4.csv`, whose columns `Patient Name`, `Phone` and
    `Narrative` hold text that begins with `CANARY-`. The first file is now only in the store's archive.
    """
    return shutil.copytree(_released_unpacked, tmp_path / "region", symlinks=True)


@pytest.fixture(scope="session")
def old_duckdb():
    """The folder in which `make test` has put DuckDB 1.5, for a client's PYTHONPATH."""
    folder = Path(sys.prefix, "duckdb-1.5")
    if not folder.is_dir():
        pytest.skip("`make test` installs DuckDB 1.5")
    return str(folder)


@pytest.fixture
def page():
    """A page in Chromium, which can reach nothing but this machine."""
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    offline = [
        "--disable-quic",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet + offline)
        yield browser.new_page(viewport={"width": 1400, "height": 900})
        browser.close()
