"""The examples in docs/architecture.md, followed as a newcomer would in a copy of the source."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import pytest

from pipelines.engine.stage import stage, study
from warehouse import frames
from warehouse.snapshots import open_published
from warehouse.tables.inputs import STATIONS

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "architecture.md").read_text()

POLICIES_VERSION = """
from pipelines.engine.plan import code_version, declared_stages
print(*(code_version(stage) for stage in declared_stages() if stage.name == "policies"))
"""

CALL_LOG = """
from pipelines.engine.stage import stage
from warehouse.build import Patch
from warehouse.schema import Column, Table
from warehouse.tables.inputs import CALLS

CALL_LOG = Table(
    "call_log", "Calls seen.", columns=(CALLS.column("call_id"), CALLS.column("received_at")), key=(),
    is_history=True,
)
UNBUILT = Table("unbuilt", "Never selected.", columns=(Column("a", "DOUBLE", "A."),), key=())

@stage(group="demand", reads=[CALLS], writes=[CALL_LOG], is_incremental=True)
def call_log(run, settings):
    return {CALL_LOG: Patch(run.query("SELECT 'old-' || call_id AS call_id, received_at FROM calls"))}
"""


@dataclass
class Checkout:
    """A copy of the source, with the small city in `demo/`. Each command is a process of its own."""

    folder: Path

    def write(self, path, text):
        (self.folder / path).parent.mkdir(exist_ok=True)
        (self.folder / path).write_text(text)

    def python(self, *arguments, code=0, stream=None):
        environment = os.environ | {"PYTHONPATH": str(self.folder)}
        done = subprocess.run(
            [sys.executable, *arguments], cwd=self.folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == code, done.stderr
        return getattr(done, stream) if stream else done.stdout + done.stderr

    def ems(self, command, **options):
        return self.python("-m", "ems", *shlex.split(command), **options)

    def follow(self, heading, options=""):
        """Write each file of a section where its first line says, and return what its commands print.

        A block for a file that exists is a line to add after its imports.
        """
        section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
        blocks = re.findall(r"^```(\w+)\n(.*?)^```", section, re.DOTALL | re.MULTILINE)
        for text in (text for language, text in blocks if language == "python"):
            path, body = re.match(r"# (\S+\.py)\n(.*)", text, re.DOTALL).groups()
            if (self.folder / path).exists():
                assert body.count("\n") == 1
                old = (self.folder / path).read_text()
                end = list(re.finditer(r"^from .*\n", old, re.MULTILINE))[-1].end()
                body = old[:end] + body + old[end:]
            self.write(path, body)
        lines = [line for language, text in blocks if language == "sh" for line in text.splitlines()]
        return "".join(self.ems(f"{line.removeprefix('ems ')} {options}") for line in lines)

    def query(self, sql):
        with open_published(self.folder / "demo" / "store") as connection:
            return frames.fetch(connection, sql)

    def generated_page(self, name):
        self.python("-m", "pipelines.manual", ".")
        return (self.folder / name).read_text()


@pytest.fixture
def checkout(city, city_folder, tmp_path):
    for package in ("ems", "ems_features", "models", "pipelines", "warehouse"):
        shutil.copytree(ROOT / package, tmp_path / package)
    shutil.copytree(city_folder, tmp_path / "demo", ignore=shutil.ignore_patterns("store"))
    return Checkout(tmp_path)


@pytest.mark.slow
def test_add_a_policy(checkout, quick_training):
    options = shlex.join(f"--set={override}" for override in quick_training)
    assert "near_and_empty" in checkout.follow("Add a policy", options).split("mean_response_s")[-1]
    checkout.ems("report -c demo")
    page = (checkout.folder / "demo" / "store" / "report.html").read_text()
    assert "Nearby empty station" in page
    assert "a nearby station that has few others" in page
    checkout.write("state.json", checkout.ems("recommend -c demo --example", stream="stdout"))
    advice = checkout.ems("recommend -c demo state.json --policy near_and_empty")
    assert "less a penalty for each unit already there" in " ".join(advice.split())

    module = checkout.folder / "models/policies/near_and_empty.py"
    before = checkout.python("-c", POLICIES_VERSION)
    module.write_text(module.read_text().replace("start=600", "start=300"))
    assert checkout.python("-c", POLICIES_VERSION) != before


@pytest.mark.slow
def test_add_a_table(checkout):
    printed = checkout.follow("Add a table")
    expected = checkout.query("SELECT zone_id, count(*) AS calls FROM calls GROUP BY 1 ORDER BY 1")
    assert checkout.query("FROM zone_calls").equals(expected)
    assert str(expected["calls"].max()) in printed.split("zone_id")[-1]
    assert checkout.query("FROM check_results WHERE table_name = 'zone_calls'")["passed"].item()
    assert "### `zone_calls`" in checkout.generated_page("data-dictionary.md")


@pytest.mark.slow
def test_add_a_study(checkout):
    assert "The hours of the day with the most calls." in checkout.follow("Add a study")
    assert len(checkout.query("FROM study_busiest_hours")) == 3
    assert '"busiest_hours":{"hours":3}' in checkout.query("FROM runs")["config"].item()
    assert "## `[studies.busiest_hours]`" in checkout.generated_page("configuration.md")

    mistakes = "--set studies.busiest_hours.hours=25 --set studies.busiest_hours.huors=1"
    refused = checkout.ems(f"study busiest_hours -c demo {mistakes}", code=2)
    assert "`studies.busiest_hours.hours` = 25" in refused
    assert "`studies.busiest_hours.huors` is an unknown key. Did you mean `hours`?" in refused


@pytest.mark.slow
def test_the_store_keeps_and_erases_a_table_that_a_subpackage_declares(checkout):
    checkout.write("pipelines/stages/own/__init__.py", "")
    checkout.write("pipelines/stages/own/call_log.py", CALL_LOG)
    checkout.ems("run -c demo --select call_log")
    assert checkout.query("FROM unbuilt").empty
    assert checkout.query("FROM duckdb_tables() WHERE table_name LIKE 'study%'").empty
    logged = checkout.query("FROM call_log")

    # The working database is made again from the snapshot, and only history is carried over.
    (checkout.folder / "demo" / "store" / "working.duckdb").unlink()
    checkout.ems(f"store erase -c demo --before {logged['received_at'].median():%Y-%m-%d}")
    checkout.ems("run -c demo --select calls")
    assert 0 < len(checkout.query("FROM call_log")) == len(checkout.query("FROM calls")) < len(logged)


def test_the_tables_of_studies_and_no_others_are_named_study():
    def novel(run, settings):
        return {}

    with pytest.raises(ValueError, match="must name its first table study_novel"):
        study(writes=[STATIONS])(novel)
    with pytest.raises(ValueError, match="Only a study may write study_novel"):
        stage(group="studies", writes=[replace(STATIONS, name="study_novel")])(novel)
