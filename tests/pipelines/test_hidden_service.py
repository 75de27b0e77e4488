"""The whole chain, from a hidden service's export to the saving that the service would really make."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from benchmarks.dispatch_room import STATUSES, DispatchRoom
from benchmarks.hidden_services import SHORT_TRAINING, describe, measure, summarise
from models.recommend.state import read_state
from pipelines.config.file import ConfigFile
from pipelines.demo import SMALL, generate_service
from pipelines.demo.layout import to_lon_lat
from pipelines.demo.simulation import simulate
from pipelines.demo.workload import draw_calls, draw_workload
from pipelines.serving.recommend import Recommender


@pytest.mark.slow
def test_the_predicted_saving_is_near_the_true_one(tmp_path):
    # One week of this small city's calls leaves a saving unsure by as much as its size, so it gets nine.
    days = {"train_days": 21, "test_days": 63}
    truth = generate_service(tmp_path, 101, size=replace(SMALL, **days))
    assert truth.service.ranked_posts is None, "The test needs home stations, which leave something to save"
    split = [f"evaluation.{name}={count}" for name, count in days.items()]
    outcome = measure(truth, [*SHORT_TRAINING, *split, "policies.tuning.calls=5000"], runs=12)
    print(describe(101, outcome))
    predicted, true = outcome.predicted, outcome.true
    assert predicted.unit_hours == pytest.approx(truth.service.unit_hours, rel=0.15)
    assert predicted.slopes["factor"][["red", "amber", "green"]].tolist() == pytest.approx(
        outcome.true_slopes, rel=0.2
    )
    assert predicted.today_s == pytest.approx(true.today_s, rel=0.07)
    assert true.saving_s > 5 * true.error_s
    assert outcome.is_covered
    # An interval that covers the truth only by being wide proves nothing.
    assert predicted.low_s > 0
    assert predicted.saving_s == pytest.approx(true.saving_s, rel=0.4)


def state_of(city, fleet, time, now_s):
    """The fleet as a dispatch room would describe it to `ems recommend`."""
    units = []
    for unit in fleet:
        status = STATUSES[unit.activity].name.lower()
        fields = {"unit_id": unit.unit_id, "status": status}
        if unit.station is not None:
            fields["station_id"] = city.stations["name"][unit.station]
        if status == "free":
            fields["lon"], fields["lat"] = to_lon_lat(city.streets.junction_xy[[unit.junction]])[0].tolist()
        if status.endswith("hospital"):
            fields["hospital_id"] = city.hospitals["name"][unit.transport.hospital]
            fields["since"] = time + timedelta(seconds=unit.since_s - now_s)
        units.append(fields)
    return read_state({"time": time, "units": units})


@pytest.mark.parametrize("policy", ["compliance_table", "gain_rule"])
def test_the_dispatch_room_follows_ems_recommend(city, city_store, quick_training, policy):
    recommender = Recommender(ConfigFile.locate(city.folder, quick_training))
    room, chosen = DispatchRoom(city, *recommender.published(), policy), []

    def ask_both(unit, fleet, now_s):
        station = room(unit, fleet, now_s)
        advice = recommender.recommend(state_of(city, fleet, room.time(now_s), now_s), policy)
        chosen.append((city.stations["name"][station], advice["placements"][0]["stations"][0]["name"]))
        return station

    rng = np.random.default_rng(0)
    calls = draw_calls(city.demand, city.streets, rng)[:200]
    simulate(city.service, city.traffic, draw_workload(city.service, city.traffic, calls, 2, rng), ask_both)
    fast, advised = zip(*chosen, strict=True)
    assert fast == advised
    assert len(set(fast)) > 2


def test_the_summary_counts_coverage_and_errors():
    savings = pd.DataFrame(
        [(10, 12, 9, 15), (30, 20, 16, 24)], columns=["true_s", "predicted_s", "low_s", "high_s"]
    )
    text = summarise(savings)
    for figure in ("in 1 of 2", "7.0 s wide", "error -4.0 s", "6.0 s: 30.0%", "is 26.7%"):
        assert figure in text
