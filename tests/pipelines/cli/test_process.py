"""What only a process of its own can show."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from warehouse.snapshots import open_published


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


@pytest.mark.slow
def test_a_run_among_the_users_packages_uses_ours(installed_ems, city, tmp_path):
    options = [f"--set=store={tmp_path / 'store'}", "--select=stations"]
    found = installed_ems("run", *options, EMS_CONFIG=str(city.config_path))
    assert found.returncode == 0, found.stderr
    with open_published(tmp_path / "store") as connection:
        assert connection.sql("SELECT station_id FROM stations").fetchall()
