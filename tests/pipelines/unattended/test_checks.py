from datetime import UTC, datetime

import pandas as pd
import pytest

from pipelines.checks.check import CheckContext
from pipelines.checks.gate import checks_of
from pipelines.config.sections import CheckSettings
from warehouse.build import Build
from warehouse.schema import LAT, Column, Table
from warehouse.store import Store
from warehouse.tables.demand import ARRIVAL_FORECASTS
from warehouse.tables.matching import MATCHED_FIXES

FAILED = "SELECT check_name FROM check_results WHERE NOT passed ORDER BY 1"


def evaluate(store, table, name):
    [check] = [check for check in checks_of(table) if check.name == name]
    return check.evaluate(CheckContext(store, CheckSettings(), "America/Chicago", datetime.now(UTC), None))


def alter(store, sql):
    with store._transaction() as connection:
        connection.execute(sql)


@pytest.mark.slow
def test_a_bad_export_blocks_every_run_until_it_is_taken_away(region, run_calls):
    run_calls()
    good = region.link.resolve()
    region.export("2024-03-02.csv", *(f"x{n},M1,2024-03-02 10:00,," for n in range(30)))
    region.export("2024-03-01.csv", "0-0,M1,2024-03-01 08:15,-86.70,36.10")
    for _ in range(2):
        refused = run_calls()
        assert refused.code == 2
        assert "30 of 30 rows of 2024-03-02.csv are rejected" in refused.err
        assert region.link.resolve() == good
    (region.exports / "2024-03-02.csv").unlink()
    assert "9 calls that were published" in run_calls().out
    assert region.query("FROM rejected_rows") == []


@pytest.mark.slow
def test_old_data_and_missing_days_only_warn(region, run_calls):
    region.export_day(2)
    found = run_calls("checks.max_age_h=48")
    assert found.code == 0
    assert "no rows on 2024-03-02" in found.out
    assert "is of 2024-03-03 17:15, over 48 hours ago" in found.out
    assert region.query(FAILED) == [("freshness",), ("missing_days",)]
    region.export_day(1)
    run_calls()
    assert region.query(FAILED) == []


@pytest.mark.parametrize(
    ("ids", "lats", "fault"),
    [("ab", [0, 90], None), ("aa", [0, 1], "(id) are repeated"), ("ab", [0, 91], "1 rows have")],
)
def test_keys_and_ranges_come_from_the_declaration(tmp_path, ids, lats, fault):
    table = Table("spots", "Spots.", columns=(Column("id", "VARCHAR", "Which."), LAT), key=("id",))
    store = Store(tmp_path)
    store.prepare()
    store.write(Build("spots", "f", {table: pd.DataFrame({"id": list(ids), "lat": lats})}, {}))
    finding = evaluate(store, table, "keys_and_ranges")
    assert finding.passed == (fault is None)
    assert (fault or "unique") in finding.message


@pytest.mark.parametrize(("reason", "passes"), [("off_map", True), ("no_route", False)])
def test_fixes_off_the_map_do_not_count_as_unmatched(store, reason, passes):
    one_day = "batch = (SELECT mode(batch) FROM matched_fixes)"
    alter(Store(store), f"UPDATE matched_fixes SET unmatched_reason = '{reason}' WHERE {one_day}")
    assert evaluate(Store(store), MATCHED_FIXES, "unmatched_share").passed == passes


def test_drift_is_found_when_the_calls_leave_the_forecast(store):
    assert evaluate(Store(store), ARRIVAL_FORECASTS, "forecast_drift").passed
    alter(Store(store), "UPDATE arrival_forecasts SET expected_calls = 2 * expected_calls")
    assert "Forecast drift" in evaluate(Store(store), ARRIVAL_FORECASTS, "forecast_drift").message


@pytest.mark.slow
def test_a_mistyped_year_makes_no_missing_days_and_no_coverage(ems, region):
    region.export_day(1)
    region.export("typo.csv", "z,M1,2004-03-02 10:00,-86.7,36.1")
    assert ems("run", "-c", region.folder, "--select=demand_history").code == 0
    assert ("missing_days",) not in region.query(FAILED)
    assert region.query("SELECT DISTINCT year(slot_start) FROM demand_coverage") == [(2024,)]
