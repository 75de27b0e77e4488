"""The report's rules for privacy, chance and units' places, on hand-made cases."""

from types import SimpleNamespace

import h3
import numpy as np
import pandas as pd

from models.intervals import estimate
from pipelines.report.areas import smallest_areas, uniform_areas
from pipelines.report.maps import significant_changes
from pipelines.report.replay import Leg, TrackState, unit_tracks
from pipelines.report.snapshot import redacted


def test_an_area_is_never_smaller_than_a_neighbourhood_nor_holds_few_calls():
    house = h3.latlng_to_cell(36.16, -86.78, 12)
    district = h3.cell_to_parent(house, 7)
    quiet = next(cell for cell in h3.cell_to_children(district, 8) if cell != h3.cell_to_parent(house, 8))
    neighbour, remote = h3.cell_to_center_child(quiet, 12), h3.latlng_to_cell(37.5, -86.78, 12)
    calls = pd.Series({house: 100, neighbour: 2, remote: 9})
    assert smallest_areas(calls).to_dict() == {house: h3.cell_to_parent(house, 8), neighbour: district}
    assert uniform_areas(calls).to_dict() == {house: h3.cell_to_parent(house, 8)}


def test_among_many_areas_noise_does_not_stand_out_and_a_real_loss_does():
    rng, days = np.random.default_rng(0), np.arange(200) % 10
    changes = [estimate(rng.normal(40 * (area == 0), 30, len(days)), days) for area in range(200)]
    assert sum(change.low > 0 or change.high < 0 for change in changes[1:]) > 3
    changes.append(estimate(np.ones(5), np.zeros(5, dtype=int)))
    assert np.flatnonzero(significant_changes(changes, [10] * 200 + [1])).tolist() == [0]


def test_messages_lose_places_files_and_machines():
    message = (
        "In march.csv, /srv/ems/x.parquet and tcp://head:8786, 3 of 1,200 (0.3%) at longitude -86.78 "
        "or 36.162712, at 2024-03-01 14:32, go 20 km/h."
    )
    assert redacted(SimpleNamespace(file_names=["march.csv"]), message) == (
        "In [file], [file] and [address], 3 of 1,200 (0.3%) at longitude […] "
        "or […], at 2024-03-01, go 20 km/h."
    )


def test_a_unit_is_drawn_only_where_the_tables_put_it():
    sites = {"base": (0, 0), "hospital": (100, 0)}
    calls = pd.DataFrame(
        [(0, 10, 11, 15, 40, "hospital", (50, 50)), (0, 45, 45, 50, 60, None, (70, 30))],
        columns=[
            "unit_id",
            "dispatched_at",
            "en_route_at",
            "on_scene_at",
            "available_at",
            "hospital_id",
            "place",
        ],
    )
    moves = pd.DataFrame(
        [(0, "start", 0, "base", 0), (0, "posting", 40, "base", 50), (0, "sign_off", 60, "base", 70)],
        columns=["unit_id", "kind", "decided_at", "station_id", "arrives_at"],
    )
    [legs] = unit_tracks(calls, moves, sites)
    assert Leg(11, 15, (0, 0), (50, 50), TrackState.RESPONDING) in legs
    assert Leg(40, 50, (100, 0), (0, 0), TrackState.FREE) in legs
    assert Leg(45, 50, (50, 0), (70, 30), TrackState.RESPONDING) in legs, "sent on from half way back"
    assert legs[-1].state == TrackState.UNSEEN

    [legs] = unit_tracks(calls, None, sites)
    assert {leg.state for leg in legs if leg.destination} == {TrackState.RESPONDING, TrackState.BUSY}
    assert all(leg.place_at(leg.starts) is None for leg in legs if leg.state == TrackState.RESPONDING)
