"""Rerouting, on a grid where the answers can be worked by hand."""

from itertools import pairwise

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ems_features.geo import WGS84, LocalPlane
from ems_features.network.router import Router
from ems_features.network.segments import build_segments
from ems_features.road_speeds.drives import Driving
from models.studies.rerouting.savings import Fold, number_days, reroute, select_missions, summarise
from models.studies.rerouting.settings import ReroutingSettings

PLANE = LocalPlane(10.0, 50.0)
MOVES = {"E": (1, 0), "W": (-1, 0), "N": (0, 1), "S": (0, -1)}
SIZE = 10


@pytest.fixture(scope="module")
def segments():
    """Two-way blocks of 100 m; `corners` holds each segment's two ends on the grid."""
    across = [[(x, y), (x + 1, y)] for x in range(SIZE - 1) for y in range(SIZE)]
    lines = 100.0 * np.array(across + [[start[::-1], end[::-1]] for start, end in across])
    roads = gpd.GeoDataFrame(
        {"road_id": np.arange(len(lines)).astype(str)},
        geometry=[shapely.linestrings(*PLANE.to_degrees(*line.T)) for line in lines],
        crs=WGS84,
    ).assign(road_class="residential", is_oneway=False, length_m=100.0, class_speed_kmh=36.0)
    built = build_segments(roads)
    x, y = PLANE.to_metres(*shapely.get_coordinates(built.geometry).T)
    ends = (np.column_stack([x, y]) / 100).round().astype(int).reshape(-1, 4)
    return built.assign(corners=[tuple(row) for row in ends])


def missions_of(segments, walks, days, **settings):
    """Each walk is compass moves from the corner (0, 0); the first and last are the partial passes."""
    segment_of = dict(zip(segments["corners"], segments["segment_id"], strict=True))
    rows = [
        (drive, segment_of[(*start, *end)], 12.0)
        for drive, walk in enumerate(walks)
        for start, end in pairwise(np.cumsum([(0, 0), *map(MOVES.get, walk)], axis=0))
    ]
    driving = Driving(
        pd.DataFrame({"day": days, "period": 0}, range(len(walks))),
        pd.DataFrame(rows, columns=["drive", "segment_id", "travel_s"]),
    )
    router = Router(segments, np.ones(len(segments)))
    return select_missions(driving, segments, router, ReroutingSettings(**settings))


def savings_of(segments, missions, segment_s, priority_cost_s):
    halves = [Fold(Router(segments, s), cost) for s, cost in zip(segment_s, priority_cost_s, strict=True)]
    return summarise(reroute(missions, halves, segments["length_m"].to_numpy())).set_index(
        ["route", "timed_on"]
    )


def test_loops_cruising_and_short_hops_are_left_out_and_counted(segments):
    walks = ["EEEEEEEE", "EEENWSEEEEEE", "EEEEWEEEE", "ENNNNEEEEESSSSE", "EEEE", "E", "ENEEEEEEESE"]
    missions, left_out = missions_of(segments, walks, 0)
    assert list(missions.drives.index) == [0, 6]
    assert list(missions.drives["recorded_s"]) == [72, 108]
    counted = {reason: count for reason, count in left_out.items() if count}
    assert counted == {"too short": 2, "with a loop or a U-turn": 2, "with a detour": 1}


def test_no_drive_may_be_left(segments):
    missions, left_out = missions_of(segments, ["EEEEWWWW"], 0)
    assert missions.drives.empty
    assert sum(left_out.values()) == 1


def test_the_saving_is_that_of_a_fast_street_beside_the_one_driven(segments):
    is_fast = np.array([y0 == y1 == 1 for _, y0, _, y1 in segments["corners"]])
    segment_s = np.where(is_fast, 2.0, 10.0)
    missions, _ = missions_of(segments, ["E" * 9, "E" * 9, "E" * 8, "E" * 8], [0, 1, 2, 3])
    # The priorities are wrong: they favour the street that was driven.
    savings = savings_of(segments, missions, [segment_s] * 2, [np.where(is_fast, 9.0, 1.0)] * 2)

    # Seven blocks take 70 s against 10 + 14 + 10, and six take 60 s against 10 + 12 + 10.
    fastest = savings.loc["fastest", "other_days"]
    half_width = 3.1824 * np.std([36, 36, 28, 28], ddof=1) / 2
    assert fastest[["mean_driven_s", "mean_saving_s", "faster_share"]].tolist() == pytest.approx([65, 32, 1])
    assert fastest["mean_saving_high_s"] == pytest.approx(32 + half_width, abs=0.01)
    assert savings.loc[["priority", "shortest"], "mean_saving_s"].tolist() == [0] * 4


def test_noise_saves_time_only_on_the_days_that_chose_the_route(segments):
    random = np.random.default_rng(0)
    missions, _ = missions_of(segments, ["".join(random.permutation(list("EN" * 8))) for _ in range(20)], 0)
    missions.drives["day"] = np.arange(20)
    segment_s = random.uniform(5, 15, (2, len(segments)))
    savings = savings_of(segments, missions, segment_s, [np.full(len(segments), np.nan)] * 2)["mean_saving_s"]

    nodes = segments["from_node"], segments["to_node"]
    graphs = [csr_array((half_s, nodes)) for half_s in segment_s]
    expected_s = []
    for day in range(20):
        own, choosing = graphs[day % 2], graphs[1 - day % 2]
        steps = segments.iloc[missions.driven.segment[missions.driven.route == day]]
        driven, new = [*steps["from_node"], steps["to_node"].iloc[-1]], [steps["to_node"].iloc[-1]]
        before = dijkstra(choosing, indices=driven[0], return_predecessors=True)[1]
        while new[0] != driven[0]:
            new.insert(0, before[new[0]])
        expected_s.append(
            [g[driven[:-1], driven[1:]].sum() - g[new[:-1], new[1:]].sum() for g in (own, choosing)]
        )
    other_days_s, same_days_s = np.mean(expected_s, axis=0)
    assert savings["fastest"][["other_days", "same_days"]].tolist() == pytest.approx(
        [other_days_s, same_days_s]
    )
    assert same_days_s > 20 > other_days_s
    assert "priority" not in savings


def test_days_are_local():
    instants = pd.Series(pd.to_datetime(["2024-03-05 03:00Z", "2024-03-04 12:00Z", "2024-03-09 12:00Z"]))
    assert list(number_days(instants, "America/Chicago")) == [0, 0, 1]
