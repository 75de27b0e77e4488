"""The command where the locale or the terminal knows only ASCII."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import pipelines

C_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def run(*arguments, variables):
    ended = subprocess.run(
        [sys.executable, "-m", "ems", *map(str, arguments)],
        cwd=Path(pipelines.__file__).parents[1],
        env=os.environ | variables,
        capture_output=True,
        timeout=600,
    )
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ascii") / "Łódź"
    folder.mkdir()
    (folder / "ems.toml").write_text('timezone = "Europe/Warsaw"\n[stations]\npath = "Górna.csv"\n', "utf-8")
    (folder / "Górna.csv").write_text("name,lon,lat\nBałuty,19.45,51.79\n", "utf-8")
    assert rb"\u0141\xf3d\u017a" in run("run", "-c", folder, variables=C_LOCALE)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("variables", [C_LOCALE, {"PYTHONIOENCODING": "ascii"}])
def test_people_get_ascii_and_programs_get_the_true_text(folder, variables):
    def sql(output_format):
        query = "SELECT name FROM stations WHERE name = 'Bałuty'"
        return run("sql", "-c", folder, query, f"--format={output_format}", variables=variables)

    assert sql("csv").decode().split() == ["name", "Bałuty"]
    assert json.loads(sql("json")) == [{"name": "Bałuty"}]
    table = sql("table").decode("ascii")
    assert r"| Ba\u0142uty" in table
    assert "+---" in table
