"""The rules of a real service, from the config to the warehouse, on the small generated city."""

import pytest

FEW = 'policies.names=["ertm", "dmexclp", "current_plan", "gain_rule"]'


@pytest.fixture
def names(published):
    return list(published("SELECT name FROM stations")["name"])


def test_the_simulator_takes_after_the_records(published):
    times = published("FROM service_times WHERE priority <> 'other'")
    assert times["source"].str.startswith("records").all()
    calibration = published("FROM drive_calibration")
    assert list(calibration["calibrated_s"]) == pytest.approx(list(calibration["recorded_s"]), rel=0.03)

    fit = published("FROM simulation_fit WHERE breakdown = 'all' ORDER BY fleet_size").iloc[-1]
    plain = published(
        f"""SELECT avg(response_s) AS simulated_s, avg(recorded_response_s) AS recorded_s
        FROM simulated_calls JOIN calls USING (call_id)
        WHERE policy = 'dmexclp' AND fleet_size = {fit.fleet_size} AND recorded_response_s IS NOT NULL"""
    ).iloc[0]
    assert (fit.simulated_mean_s, fit.recorded_mean_s) == pytest.approx(tuple(plain))
    assert fit.simulated_median_s == pytest.approx(fit.recorded_median_s, rel=0.15)


def test_a_recorded_roster_is_simulated_as_inferred_and_the_drives_stay_as_they_were(run, published, city):
    drives, roster = published("FROM drive_calibration"), published("FROM recorded_roster")
    assert roster["units"].sum() / 7 == pytest.approx(city.service.unit_hours, rel=0.1)
    overridden = run(FEW, "fleet.roster=recorded", "fleet.ambulances=[6, 40]")
    assert "The fleet under [fleet] is simulated in its place" in overridden.out
    assert "drive_calibration" not in overridden.computed
    assert "as_recorded" not in set(published("FROM policy_results")["policy"])

    assert run('policies.names=["ertm"]', 'fleet={roster = "recorded"}').code == 0
    assert published("FROM drive_calibration").equals(drives)
    assert set(published("FROM policy_comparisons")["reference"]) == {
        "as_recorded",
        "best_simple",
        "best_baseline",
    }
    at_noon = published(
        """SELECT isodow(day) AS weekday, count(*) AS simulated FROM evaluation_days, simulated_shifts
        WHERE role = 'test' AND policy = 'as_recorded' AND replication = 0
        AND evaluation_days.starts_at + INTERVAL 750 MINUTE
            BETWEEN simulated_shifts.starts_at AND simulated_shifts.ends_at
        GROUP BY ALL"""
    ).merge(roster[roster["hour"] == 12])
    assert len(at_noon) == city.size.test_days and list(at_noon["simulated"]) == list(
        at_noon["units"].round()
    )


def test_without_unit_ids_the_run_says_what_is_missing_and_what_it_assumed(run, published):
    found = run('policies.names=["ertm"]', 'calls.columns.unit_id=""', 'fleet={roster = "recorded"}')
    assert "do not say which unit was sent (calls.columns.unit_id)" in found.out
    assert "assumed to be one ambulance per station" in found.out and "an assumed fleet of" in found.out
    assert published("FROM recorded_roster").empty
    assert list(published("FROM policy_results")["policy"]) == ["ertm"]


def test_a_fleet_that_stands_in_for_a_roster_is_called_an_assumption(run):
    found = run('calls.columns.unit_id=""', "fleet.ambulances=[6]", select=["recorded_roster"])
    assert "(calls.columns.unit_id). The fleet under [fleet] is assumed" in found.out


def test_patients_go_where_the_records_or_else_the_users_shares_take_them(run, published):
    shares = "SELECT avg(({} LIKE '%1')::INT) AS first FROM {}"
    recorded, simulated = (
        shares.format("destination", "unit_responses"),
        shares.format("hospital_id", "simulated_calls"),
    )
    assert published(simulated)["first"].item() == pytest.approx(
        published(recorded)["first"].item(), abs=0.06
    )
    own = 'rules.hospital_shares={"Hospital 1" = 9, "Hospital 2" = 1}'
    assert run('policies.names=["ertm"]', 'calls.columns.destination=""', own).code == 0
    assert published(simulated)["first"].item() == pytest.approx(0.9, abs=0.04)
    assert "unknown hospital, 'Mars'" in run("rules.hospital_shares={Mars = 1}").err


def test_a_roster_with_every_rule_on(run, published, names):
    hours = [("07:00", "19:00", 2), ("19:00", "07:00", 1)]
    shifts = [
        f'{{start = "{start}", end = "{end}", station = "{name}", units = {units}}}'
        for name in names[:4]
        for start, end, units in hours
    ]
    switches = [
        f"rules.{rule}" for rule in ("move_up=true", "diversion=true", "queue=priority", "targets_s.red=300")
    ]
    found = run(FEW, f"fleet.shifts=[{', '.join(shifts)}]", "fleet.capacity=3", *switches)
    assert found.code == 0
    assert "than the current plan (" in found.out
    assert "of shifts finish over 15 minutes late" in found.out

    results = published("FROM policy_results").set_index("policy")
    assert set(results["fleet_size"]) == {8}
    assert 0 < results.moves_per_call["gain_rule"] <= 0.6
    assert results.moves_per_call["dmexclp"] == 0
    plain = published(
        """SELECT avg((response_s <= if(priority = 'red', 300, 600))::INT) AS on_time_share,
               sum(busy_s) / count(DISTINCT replication) AS busy_s,
               (SELECT sum(epoch(ends_at - starts_at)) FROM evaluation_days WHERE role = 'test') AS span_s
        FROM simulated_calls JOIN calls USING (call_id) WHERE policy = 'current_plan'"""
    ).iloc[0]
    assert results.on_time_share["current_plan"] == pytest.approx(plain.on_time_share)
    assert results.utilisation["current_plan"] == pytest.approx(plain.busy_s / plain.span_s / 6, rel=0.01)
    changes = published("FROM policy_comparisons WHERE reference = 'current_plan'").set_index("policy")
    expected_s = results.mean_response_s - results.mean_response_s["current_plan"]
    assert dict(changes.mean_response_change_s) == pytest.approx(dict(expected_s))
    assert set(published("FROM simulation_fit")["policy"]) == {"current_plan"}


def test_a_plan_of_its_own_size_is_the_reference_for_every_size(run, published, names):
    found = run(
        FEW, "fleet.ambulances=[6]", f'fleet.current_plan={{"{names[0]}" = 7}}', "rules.calibrate=false"
    )
    assert "does not match the records" in found.out, "seven units at one station are not how this city works"
    assert published("FROM drive_calibration").empty
    compared = published("FROM policy_comparisons WHERE reference = 'current_plan' AND policy = 'ertm'")
    assert list(zip(compared.fleet_size, compared.reference_fleet_size, strict=True)) == [(6, 7), (7, 7)]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ('fleet.shifts=[{start = "07:00", end = "23:00", station = "FIRST"}]', "roster has a gap"),
        ("fleet.capacity=1", "does not fit the stations"),
        ("fleet.current_plan={Atlantis = 3}", "unknown station, 'Atlantis'"),
        ("rules.targets_s.purple=300", "targets_s names purple"),
    ],
)
def test_a_service_that_cannot_work_is_refused_before_anything_runs(run, names, override, message):
    found = run(override.replace("FIRST", names[0]))
    assert found.code == 2
    assert found.err.startswith("Error: ")
    assert message in found.err
