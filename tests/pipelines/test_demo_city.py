"""The generator itself: it repeats, spares a user's files, and agrees with its own truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ems_features.errors import InputError
from pipelines.demo import SMALL, generate_city
from pipelines.demo.traffic import TrafficLevel

TINY = replace(SMALL, train_days=1, test_days=1, gps_days=1)


def files_of(folder, seed):
    generate_city(folder, seed=seed, size=TINY)
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_seed_gives_the_same_bytes_also_over_an_earlier_city(tmp_path):
    first = files_of(tmp_path / "a", seed=1)
    other = files_of(tmp_path / "b", seed=2)
    assert all(other[name] != first[name] for name in first)
    assert files_of(tmp_path / "b", seed=1) == first


@pytest.mark.parametrize("name", ["ems.toml", "calls.csv"])
def test_a_users_files_are_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="new or empty folder"):
        generate_city(tmp_path, size=TINY)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}


def test_streets_are_connected_with_one_ways_bridges_and_rush_hours(city):
    roads, speed_kmh = city.streets.roads, city.traffic.speed_kmh
    assert np.isfinite(city.traffic.travel_s).all()
    assert 0.05 < roads["is_oneway"].mean() < 0.3
    assert 2 <= roads["is_bridge"].sum() <= 3
    assert (speed_kmh[TrafficLevel.RUSH] < 0.8 * speed_kmh[TrafficLevel.NIGHT]).all()


def test_traces_agree_with_the_recorded_times(city):
    """A unit is traced on a mission only between the times that it recorded for that drive."""
    links = city.routes[city.routes["on_mission"]].sort_values("entered_at")
    jobs = city.responses.rename(columns={"unit_id": "vehicle_id"}).dropna(subset="en_route_at")
    second = pd.Timedelta(seconds=1)
    jobs = jobs.assign(entered_at=(jobs["en_route_at"] - second).astype(links["entered_at"].dtype))
    links = pd.merge_asof(links, jobs.sort_values("entered_at"), on="entered_at", by="vehicle_id")
    is_to_scene = links["left_at"] <= links["on_scene_at"].fillna(links["available_at"]) + second
    is_to_hospital = (links["entered_at"] >= links["left_scene_at"] - second) & (
        links["left_at"] <= links["at_hospital_at"] + second
    )
    assert (is_to_scene | is_to_hospital).all()
    arrivals = links[is_to_hospital].groupby("call_id").last()
    assert ((arrivals["left_at"] - arrivals["at_hospital_at"]).abs() <= second).all()


def test_no_unit_jumps_from_one_place_to_another(city):
    driven = city.routes.sort_values("entered_at").join(city.traffic.links[["start", "end"]], on="link")
    before = driven.groupby("vehicle_id")[["end", "left_at"]].shift().dropna()
    assert (driven["start"][before.index] == before["end"]).all()
    assert (driven["entered_at"][before.index] > before["left_at"] - pd.Timedelta(milliseconds=1)).all()


def test_no_unit_is_on_two_jobs_and_the_fleets_are_neither_idle_nor_swamped(city):
    jobs = city.responses.sort_values("dispatched_at")
    assert not (jobs["dispatched_at"] < jobs.groupby("unit_id")["available_at"].shift()).any()
    busy_units = (jobs["available_at"] - jobs["dispatched_at"]).sum() / pd.Timedelta(days=city.size.days)
    assert all(0.3 < busy_units / fleet < 0.5 for fleet in city.size.ambulances)
