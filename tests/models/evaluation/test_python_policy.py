from dataclasses import FrozenInstanceError
from datetime import UTC, datetime

import numpy as np
import pytest

from ems_features.errors import InputError
from models.evaluation.python_policy import PythonPolicy
from models.evaluation.view import Viewer
from tests.models.line_world import all_calls, line_world


def simulate(place, move_up=None):
    """Unit 0 leaves S0 for a call 100 s away; unit 1 waits at S1; S2 is empty."""
    world = line_world(
        stations=[1000, 7000, 13000],
        calls=[(100, 2000)],
        fleet={"capacity": 1},
        move_up=True,
        max_moves_per_call=1,
        scene_s=300,
    )
    viewer = Viewer(world, datetime(2024, 1, 1, tzinfo=UTC), "Europe/Berlin")
    return PythonPolicy(place, move_up).simulate(viewer, all_calls(world), np.array([0, 1]))


def test_views_of_a_move_up_and_a_placement_worked_by_hand():
    views = []
    finished = simulate(lambda view: views.append(view) or "S2", lambda view: views.append(view) or (1, "S0"))
    offer, free = views
    assert (offer.unit, offer.time.isoformat()) == (None, "2024-01-01T01:01:40+01:00")
    assert [(unit.status, unit.may_move) for unit in offer.units] == [
        ("to_scene", False),
        ("at_station", True),
    ]
    assert (offer.units[0].arrives_in_s, offer.open_stations) == (None, ("S0", "S2"))
    assert offer.stations["S1"].drive_s["S2"] == pytest.approx(600, abs=1)
    assert free.unit.drive_s == pytest.approx({"S0": 100, "S1": 500, "S2": 1100}, abs=1)
    assert (free.stations["S0"].posted, free.stations["S0"].idle, free.units[1].may_move) == (1, 0, False)
    assert free.units[1].arrives_in_s == pytest.approx(200, abs=1)
    assert finished.board.units["station"].tolist() == [2, 0]
    with pytest.raises(FrozenInstanceError):
        free.stations["S0"].posted = 0
    with pytest.raises(TypeError):
        free.stations["S0"].drive_s["S1"] = 0


@pytest.mark.parametrize(
    ("answer", "reason"),
    [(None, "not a station's id"), (0, "such as 'S0'"), (["S0"], "not a station's id"), ("S1", "is full")],
)
def test_a_wrong_placement_is_explained(answer, reason):
    with pytest.raises(
        InputError, match=f"place function returned .* for unit 0 at 2024-01-01 01:08.*{reason}"
    ):
        simulate(lambda view: answer)


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        ("S0", r"Return \(unit_id, station_id\)"),
        ((0, "S2"), r"Choose from \[1\]"),
        ((-1, "S2"), "may move now"),
        (("S2", 1), "may move now"),
        ((1, "S1"), "already posted"),
        ((1, "S9"), "not a station's id"),
    ],
)
def test_a_wrong_move_is_explained(answer, reason):
    with pytest.raises(InputError, match=f"move_up function returned .*{reason}"):
        simulate(lambda view: "S2", lambda view: answer)
