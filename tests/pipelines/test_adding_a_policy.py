"""A policy is one new file and one line in the registry. The commands run on a copy of the source."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from models.policies import registry
from models.policies.method import Kind
from pipelines.report.policy_names import policy_action, policy_name

ROOT = Path(__file__).parents[2]
MODULE = """\
from ems_features.arrays import Floats
from ems_features.compiled import hot_kernel
from models.policies.method import Deployment, Kind, Method, Parameters
from models.policies.training import Training
from models.policies.tuning import Knob, tuned
from models.simulator.policy import Policy
from models.simulator.state import Board


@hot_kernel
def by_near_and_empty(board: Board, penalty_s: float, scores: Floats) -> None:
    unit = board.clock[0].unit
    for station in range(len(scores)):
        scores[station] = -board.drive_s[unit, station] - penalty_s * board.posted[station]


def build(training: Training, size: int, parameters: Parameters) -> Policy:
    return Policy(by_near_and_empty, float(parameters["penalty_s"]), training.start(size))


NEAR_AND_EMPTY = Method(
    name="near_and_empty",
    kind=Kind.SIMPLE,
    deployment=Deployment.DYNAMIC,
    label="Nearby empty station",
    description="sends each free ambulance to a nearby station that has few others",
    score_meaning="minus the drive in seconds, less a penalty for each unit already there",
    build=build,
    fit=tuned(build, {"penalty_s": Knob(start=600, least=60, most=6000)}, "near and empty"),
)
"""
LINE = "from models.policies.near_and_empty import NEAR_AND_EMPTY\n"


def test_a_new_policy_is_trained_reported_and_followed(city, city_folder, quick_training, tmp_path):
    source, store = tmp_path / "source", tmp_path / "store"
    for package in ("ems", "ems_features", "models", "pipelines", "warehouse"):
        shutil.copytree(ROOT / package, source / package)
    module, listing = (source / "models/policies" / name for name in ("near_and_empty.py", "registry.py"))
    module.write_text(MODULE)
    before, last_import, after = listing.read_text().rpartition("from models.policies.")
    listing.write_text(before + LINE + last_import + after)
    overrides = (*quick_training, f"store={store}", 'policies.names=["near_and_empty"]')

    def ems(*arguments):
        options = ["-c", city_folder, *(f"--set={override}" for override in overrides)]
        done = subprocess.run(
            [sys.executable, "-m", "ems", *arguments, *options],
            cwd=source,
            env=os.environ | {"PYTHONPATH": str(source)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done

    ems("run")
    page = Path(ems("report").stdout.strip()).read_text()
    assert "Nearby empty station" in page and "a nearby station that has few others" in page
    (tmp_path / "state.json").write_text(ems("recommend", "--example").stdout)
    advice = ems("recommend", tmp_path / "state.json", "--policy=near_and_empty").stdout
    assert "less a penalty for each unit already there" in " ".join(advice.split())

    module.write_text(MODULE.replace("start=600", "start=300"))
    computed = {line.split()[0] for line in ems("run").stderr.splitlines() if " rows in " in line}
    assert "policies" in computed and "calls" not in computed


def test_the_order_that_breaks_ties_is_that_of_the_imports():
    order = (
        "random nearest_station least_ambulances mclp mexclp ertm dmexclp current_plan as_recorded "
        "dmexclp_tuned vacancy_plan vacancy_plan_tuned compliance_table compliance_table_tuned priority_list "
        "score_network gain_rule gain_network"
    )
    assert [name for name in registry.METHODS if name in order.split()] == order.split()


def test_a_name_used_twice_or_another_todays_practice_is_refused():
    method = registry.METHODS["dmexclp"]
    with pytest.raises(ValueError, match="Two policies are named dmexclp"):
        registry._by_name([method, replace(method, label="Another")])
    with pytest.raises(ValueError, match="only as_recorded and current_plan can"):
        registry._by_name([replace(method, kind=Kind.TODAY)])


def test_the_report_has_words_for_a_policy_that_the_code_does_not_know():
    assert policy_name("night_plan").lower() == "night plan"
    assert policy_action("night_plan") == "chooses a station for each free ambulance"
