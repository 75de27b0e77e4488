"""The views on rows that can be worked out on paper."""

import json
from datetime import date

import duckdb
import pytest

from warehouse.tables import declared_tables
from warehouse.views.questions import statements

HOUR = 3600


@pytest.fixture(scope="module")
def database():
    connection = duckdb.connect()
    for table in declared_tables().values():
        columns = ", ".join(f'"{column.name}" {column.type}' for column in table.columns)
        connection.execute(f"CREATE TABLE {table.name} ({columns})")
    connection.execute(";".join(statements("America/Chicago")))
    return connection


@pytest.fixture(params=["UTC", "Asia/Kathmandu", "America/New_York"])
def client(database, request):
    with database.cursor() as connection:
        connection.execute(f"SET TimeZone = '{request.param}'; BEGIN")
        yield connection


def insert(client, table, columns, *rows):
    client.executemany(f"INSERT INTO {table} ({columns}) VALUES ({', '.join('?' * len(rows[0]))})", rows)


def test_calls_meet_the_latest_target_of_their_priority(client):
    rules = json.dumps({"rules": {"target_s": 600, "targets_s": {"a.b 'c'": 300}}})
    insert(client, "runs", "snapshot, config", ("2", rules), ("1", '{"rules": {"target_s": 1}}'))
    insert(
        client,
        "calls",
        "received_at, zone_id, priority, recorded_response_s",
        ("2024-01-02 05:10Z", "z", "a.b 'c'", 400),
        ("2024-07-02 04:10Z", "z", "other", 600),
        ("2024-07-03 04:10Z", "z", None, 500),
        ("2024-07-03 04:20Z", "z", None, None),
        ("2024-07-03 05:00Z", "z", None, None),
    )
    assert client.sql("FROM compliance_by_zone_hour").fetchall() == [
        ("z", 0, 1, 0, 0, None, None, None),
        ("z", 23, 4, 3, 2, pytest.approx(2 / 3), 500, pytest.approx(580)),
    ]
    assert client.sql("SELECT min(local_day) FROM call_compliance").fetchall() == [(date(2024, 1, 1),)]


def test_busy_time_counts_overlaps_once_and_splits_at_the_midnight_of_a_long_day(client):
    insert(
        client,
        "unit_responses",
        "unit_id, dispatched_at, available_at",
        ("u", "2024-11-02 22:00:00-05", "2024-11-03 02:00:00-06"),
        ("u", "2024-11-02 22:30:00-05", "2024-11-02 23:00:00-05"),
        ("u", "2024-11-03 01:30:00-06", "2024-11-03 04:00:00-06"),
        ("u", "2024-11-05 10:00:00-06", None),
        ("u", "2024-11-05 11:00:00-06", "2024-11-05 10:00:00-06"),
        ("v", "2024-11-05 23:00:00-06", "2024-11-06 06:00:00-06"),
        (None, "2024-11-05 11:00:00-06", "2024-11-05 12:00:00-06"),
    )
    assert client.sql("FROM unit_utilisation").fetchall() == [
        ("u", date(2024, 11, 2), 2, 0, 2 * HOUR, 2 / 24),
        ("u", date(2024, 11, 3), 1, 0, 5 * HOUR, 5 / 25),
        ("u", date(2024, 11, 5), 2, 2, 0, 0),
        ("v", date(2024, 11, 5), 1, 0, HOUR, 1 / 24),
        ("v", date(2024, 11, 6), 0, 0, 6 * HOUR, 6 / 24),
    ]


def test_simulated_units_are_on_duty_all_day_or_for_their_shifts(client):
    insert(client, "evaluation_days", "role, starts_at, ends_at", ("test", "2024-01-01", "2024-01-02"))
    columns = "policy, fleet_size, replication, unit_id"
    insert(
        client,
        "simulated_calls",
        f"{columns}, dispatched_at, available_at",
        ("p", 2, 0, 0, "2024-01-01 01:00", "2024-01-01 03:00"),
        ("p", 2, 1, 0, "2024-01-01 01:00", "2024-01-01 05:00"),
    )
    query = "SELECT unit_id, calls, utilisation FROM simulated_unit_utilisation"
    assert client.sql(query).fetchall() == [(0, 1, 3 / 24), (1, 0, 0)]
    shifts = [("2023-12-31 20:00", "2024-01-01 08:00"), ("2024-01-01 20:00", None)]
    rows = [("p", 2, replication, 0, *shift) for replication in (0, 1) for shift in shifts]
    insert(client, "simulated_shifts", f"{columns}, starts_at, ends_at", *rows)
    assert client.sql(query).fetchall() == [(0, 1, 3 / 12)]
