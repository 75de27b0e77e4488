"""The hidden service against independent answers: cases worked by hand, Erlang C and invariants."""

from dataclasses import replace
from math import factorial, inf

import numpy as np
import pandas as pd
import pytest

from ems_features.errors import InputError
from pipelines.demo import SMALL, generate_service
from pipelines.demo.layout import TIMEZONE, to_instants
from pipelines.demo.savings import true_saving
from pipelines.demo.service import HiddenService, Hospital, Response, RosterLine, own_plan
from pipelines.demo.simulation import simulate
from pipelines.demo.traffic import Traffic, traffic_levels
from pipelines.demo.workload import CrewShift, Job, Workload, draw_calls, draw_workload

NAN = np.nan
TIMES = ["dispatched_s", "en_route_s", "on_scene_s", "left_scene_s", "at_hospital_s", "available_s"]

# One street of eleven junctions, 100 s apart, with a station at each end and a hospital at junction 6.
_FROM, _TO = np.indices((11, 11))
STREET = Traffic(
    links=None,
    length_m=None,
    shapes=None,
    speed_kmh=None,
    travel_s=np.stack([100.0 * abs(_TO - _FROM)] * 3),
    previous=np.stack([_TO - np.sign(_TO - _FROM)] * 3),
    link_between={},
)
WEST, EAST = RosterLine("W", 0, 0, 24), RosterLine("E", 1, 0, 24)
SERVICE = HiddenService(
    stations=(0, 10),
    hospitals=(Hospital(6, appeal=1, handover_s=1000),),
    shifts=(WEST,),
    responses=(Response(30, 0.5, 0, 0, 0), Response(60, 1.0, 0, 0, 0), Response(60, 1.0, 0, 0, 0)),
    transport_slope=1.5,
    return_slope=2.0,
)
_JOB = Job(0, 0.0, 0, 0, 0.0, 40.0, 10.0, 1.0, inf, 500.0, -1, 1.0, 1000.0, 0.0, 1.0)


def job(ready_s, junction, **changes):
    return _JOB._replace(ready_s=ready_s, junction=junction, **changes)


def times(jobs, *, second=None, duties=None, **changes):
    """The unit and the recorded times of each response, in order of dispatch."""
    service = replace(SERVICE, **changes)
    jobs = [one._replace(call=call) for call, one in enumerate(jobs)]
    duties = duties or [CrewShift(unit, -1, 10**6, np.array([])) for unit in range(len(service.shifts))]
    responses = simulate(
        service, STREET, Workload(jobs, {0: second} if second else {}, duties, [0])
    ).responses
    return "".join(responses["unit_id"]), responses[TIMES].to_numpy()


def test_a_transport_and_then_a_dispatch_en_route():
    # Drive (30 + 0.5 × (400 + 20)) × 1.1; transport 1.5 × (20 + 200). It then passes junction 5 at 2,334 s.
    first = job(0, 4, door_s=20, response_noise=1.1, hospital=0)
    _, found = times([first, job(2200, 8, priority=1)])
    np.testing.assert_allclose(found[0], [0, 40, 304, 804, 1134, 2134])
    np.testing.assert_allclose(found[1], [2200, 2210, 2334 + 300 + 60, NAN, NAN, 3194])


def test_without_dispatch_en_route_a_unit_first_drives_back():
    _, found = times([job(0, 4), job(800, 4)], dispatch_en_route=False)
    np.testing.assert_allclose(found[:, [0, 2]], [[0, 270], [770 + 800, 1570 + 270]])


def test_waiting_calls_are_served_by_priority_from_where_the_unit_clears():
    _, found = times([job(0, 4), job(100, 0, priority=1), job(200, 6)])
    np.testing.assert_allclose(found[:, [0, 2]], [[0, 270], [770, 910], [1410, 1420 + 660]])


def test_the_closest_unit_is_judged_from_its_place_on_the_road():
    # W clears junction 4 at 770 s and passes 3 at 970 s and 2 at 1,170 s; E is 500 s from junction 5.
    assert times([job(0, 4), job(900, 5)], shifts=(WEST, EAST))[0] == "WW"
    assert times([job(0, 4), job(1200, 5)], shifts=(WEST, EAST))[0] == "WE"


def test_a_cancelled_unit_stands_down_at_its_next_junction():
    _, found = times([job(0, 8, cancel_after_s=120), job(130, 3), job(5000, 8, cancel_after_s=20)])
    np.testing.assert_allclose(found[0], [0, 40, NAN, NAN, NAN, 140])
    np.testing.assert_allclose(found[1, :3], [140, 150, 150 + 50 + 30])
    np.testing.assert_allclose(found[2], [5000, NAN, NAN, NAN, NAN, 5040])


def test_a_second_unit_goes_only_if_one_is_free():
    units, found = times([job(0, 4)], second=job(0, 4, scene_s=100), shifts=(WEST, EAST))
    assert (units, found[:, 2].tolist(), found[:, 5].tolist()) == ("WE", [270, 370], [770, 470])
    assert times([job(0, 4)], second=job(0, 4))[0] == "W"


def test_breaks_delay_calls_and_leave_no_record():
    _, found = times([job(0, 4, restock_s=300), job(800, 4)])
    assert (found[0, 5], found[1, 0]) == (770, 1070)
    # The meal falls due on a call, and begins when the unit is back at 1,570 s.
    _, found = times(
        [job(0, 4), job(1600, 4)], duties=[CrewShift(0, -1, 10**6, np.array([100.0]))], meal_s=900
    )
    assert found[1, 0] == 1570 + 900


def test_a_crew_finishes_its_job_past_the_shifts_end_and_takes_no_other():
    duties = [CrewShift(0, -1, 100, np.array([])), CrewShift(1, 3000, 10**6, np.array([]))]
    units, found = times([job(0, 4), job(200, 4)], duties=duties, shifts=(WEST, EAST))
    assert (units, found[0, 5], found[1, 0], found[1, 2]) == ("WE", 770, 3000, 3370)


def test_a_freed_unit_fills_the_first_vacant_post():
    jobs, fleet = [job(0, 1), job(5000, 0)], (WEST, EAST)
    assert times(jobs, shifts=fleet, ranked_posts=(1, 0))[1][1, 2] == 5070
    assert times(jobs, shifts=fleet, ranked_posts=(1, 1))[1][1, 2] == 5570


@pytest.mark.slow
def test_with_no_driving_the_queue_is_erlang_c():
    units, load, mean_s, days, rng = 3, 1.8, 600.0, 200, np.random.default_rng(0)
    service = replace(
        SERVICE,
        shifts=tuple(RosterLine(str(unit), 0, 7, 24) for unit in range(units)),
        responses=(Response(0, 1, 0, 0, 0),) * 3,
        **dict.fromkeys(["station_turnout_s", "road_turnout_s", "transport_share", "meal_s"], 0),
        scene_s=mean_s,
        duration_spread=1,
    )
    received_s = np.sort(rng.uniform(0, days * 86_400, round(days * 86_400 * load / mean_s)))
    calls = pd.DataFrame({"received_s": received_s, "junction": 0, "off_road_m": 0.0, "priority": "red"})
    responses = simulate(service, STREET, draw_workload(service, STREET, calls, days, rng)).responses
    wait_s = responses["dispatched_s"] - received_s[responses["call"]]
    all_busy = load**units / factorial(units) / (1 - load / units)
    chance = all_busy / (all_busy + sum(load**n / factorial(n) for n in range(units)))
    assert (wait_s > 0).mean() == pytest.approx(chance, rel=0.04)
    assert wait_s.mean() == pytest.approx(chance * mean_s / (units - load), rel=0.1)


@pytest.fixture(scope="module", params=[100, 101, 102, 103])
def truth(request, tmp_path_factory):
    return generate_service(tmp_path_factory.mktemp("service"), request.param, size=SMALL)


def test_every_call_is_answered_by_units_that_are_on_shift_and_free(truth):
    jobs = truth.responses.merge(pd.DataFrame(truth.service.shifts))
    assert set(jobs["call_id"]) == set(truth.calls["call_id"])
    # A time that was rounded up to the second may lie on the shift's end.
    began = [
        (jobs["dispatched_at"] - pd.Timedelta(seconds=early)).dt.tz_convert(TIMEZONE) for early in (0, 1)
    ]
    assert np.any([(at.dt.hour - jobs["start_hour"]) % 24 < jobs["hours"] for at in began], axis=0).all()
    spells = jobs.rename(columns={"dispatched_at": "start_at", "available_at": "end_at"})
    spells = pd.concat([spells, truth.breaks], ignore_index=True).sort_values(["start_at", "end_at"])
    assert not (spells["start_at"] < spells.groupby("unit_id")["end_at"].shift()).any()


def test_utilisation_and_breaks_are_in_their_ranges(truth):
    duty = pd.Timedelta(hours=truth.service.unit_hours * truth.size.days)
    assert 0.27 < (truth.responses["available_at"] - truth.responses["dispatched_at"]).sum() / duty < 0.6
    assert (truth.breaks["end_at"] - truth.breaks["start_at"]).sum() / duty < 0.16


def test_the_export_holds_nothing_of_the_truth(truth):
    assert {path.suffix for path in truth.folder.iterdir()} == {".csv", ".geojson"}
    columns = pd.read_csv(truth.folder / "calls.csv").columns
    assert len(columns) == 14 + truth.service.records_destination
    assert ("Destination" in columns) == truth.service.records_destination


def test_recorded_drives_from_home_give_back_the_fixed_time_slope_and_noise(city):
    service, rng = replace(city.service, dispatch_en_route=False), np.random.default_rng(0)
    service = replace(service, responses=(Response(50, 0.8, 0, 0, 0),) * 3, duration_spread=0)
    calls = draw_calls(city.demand, city.streets, rng)
    history = simulate(service, city.traffic, draw_workload(service, city.traffic, calls, SMALL.days, rng))
    jobs = history.responses.merge(pd.DataFrame(service.shifts)).join(calls, on="call")
    level = traffic_levels(to_instants(jobs["dispatched_s"].to_numpy()))
    routed_s = city.traffic.travel_s[level, np.array(service.stations)[jobs["home"]], jobs["junction"]]
    expected_s = 50 + 0.8 * (routed_s + jobs["off_road_m"] * 3.6 / 20)
    noise = (jobs["on_scene_s"] - jobs["en_route_s"]) / expected_s
    assert noise.mean() == pytest.approx(1, abs=0.015)
    assert np.log(noise).std() == pytest.approx(service.drive_noise, rel=0.07)


@pytest.mark.slow
def test_common_random_numbers_leave_the_same_plan_no_saving_and_a_bad_one_a_loss(city):
    same = true_saving(city, own_plan(city.service), 2, np.random.default_rng(0))
    assert (same.saving_s, same.error_s) == (0, 0)
    crowded = true_saving(city, lambda unit, fleet, now_s: 0, 3, np.random.default_rng(0))
    assert crowded.saving_s < -5 * crowded.error_s < 0


def test_traces_change_no_other_file_and_a_used_folder_is_refused(tmp_path):
    size = replace(SMALL, train_days=1, test_days=1, gps_days=1)
    for name, gps in (("with", True), ("without", False)):
        generate_service(tmp_path / name, 100, gps=gps, size=size)
    with_gps, without = (
        {p.name: p.read_bytes() for p in (tmp_path / n).iterdir()} for n in ("with", "without")
    )
    assert with_gps.pop("gps.parquet") and with_gps == without
    with pytest.raises(InputError, match="new or empty folder"):
        generate_service(tmp_path / "with", 100)
