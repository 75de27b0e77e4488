"""What only a process of its own can show."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from warehouse.snapshots import open_published
from warehouse.tables import standing_tables


@pytest.fixture
def installed_ems(tmp_path):
    """The installed command, run among a user's own packages that have the names of ours."""
    for name in ("models", "pipelines", "warehouse"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit('the package of the user')")

    def call(*arguments, **variables):
        return subprocess.run(
            [Path(sys.executable).with_name("ems"), *arguments],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(tmp_path)} | variables,
            capture_output=True,
            text=True,
            timeout=900,
        )

    return call


def test_help_imports_no_heavy_library(installed_ems):
    found = installed_ems("--help", PYTHONPROFILEIMPORTTIME="1")
    assert found.returncode == 0
    imported = {line.split("|")[-1].strip() for line in found.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"dagster", "duckdb", "numba", "numpy", "pandas", "pydantic", "torch"}


def test_another_process_and_store_give_the_same_tables(
    installed_ems, city, city_store, quick_training, tmp_path
):
    options = [f"--set={override}" for override in (f"store={tmp_path / 'again'}", *quick_training)]
    found = installed_ems("run", *options, EMS_CONFIG=str(city.config_path), TZ="Asia/Kathmandu")
    assert found.returncode == 0, found.stderr
    with open_published(city_store.folder) as first, open_published(tmp_path / "again") as second:
        for name in standing_tables():
            # A fingerprint covers the source code, which is no input.
            query = f"SELECT COLUMNS(lambda c: c != 'fingerprint') FROM {name}"
            assert first.sql(query).to_arrow_table().equals(second.sql(query).to_arrow_table()), name
