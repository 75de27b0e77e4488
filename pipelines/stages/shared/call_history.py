"""The recorded calls of the evaluation's days, loaded for the simulator and the call generators."""

import pandas as pd

from ems_features.local_time import seconds_since, slot_starts
from models.generators.history import History
from models.service.records import UnitRecords
from models.simulator.service_times import LEAST_RECORDS, LONGEST_S
from models.split import Split
from pipelines.engine.stage import StageRun
from warehouse.tables.demand import EVALUATION_FORECASTS
from warehouse.tables.inputs import CALLS, STATIONS, UNIT_RESPONSES
from warehouse.tables.network import CALL_STATIONS

_BETWEEN = "received_at >= ? AND received_at < ?"


def load_calls(run: StageRun, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    """The calls from `start` until `end` in order of time, with `received_s` counted from `start`."""
    calls = run.read(CALLS, where=_BETWEEN, values=[start, end])
    calls["received_s"] = seconds_since(calls["received_at"], start)
    return calls.sort_values(["received_at", "call_id"], ignore_index=True)


def load_records(run: StageRun, split: Split) -> UnitRecords:
    """The unit responses of the training days."""
    responses = run.read(UNIT_RESPONSES, where=_BETWEEN, values=[split.train_start, split.test_start])
    return UnitRecords(responses, split.train_start, split.test_start, run.timezone)


def load_rates(run: StageRun, split: Split) -> pd.DataFrame:
    """Expected calls, with a row for each half hour of the split and a column for each station."""
    forecasts = run.read(
        EVALUATION_FORECASTS,
        where="slot_start >= ? AND slot_start < ?",
        values=[split.train_start, split.test_end],
    )
    rates = forecasts.pivot(index="slot_start", columns="station_id", values="expected_calls")
    station_ids = run.read(STATIONS, ["station_id"])["station_id"]
    return rates.loc[slot_starts(split.train_start, split.test_end), station_ids]


def load_history(
    run: StageRun, split: Split, calls: pd.DataFrame, zones: pd.DataFrame, rates: pd.DataFrame
) -> tuple[History, pd.DataFrame]:
    """What the generators learn from, and the test days' calls in the same form.

    A call's response is the one recorded. With too few of those, it is the drive from its nearest station.
    """
    stations = run.read(STATIONS)
    calls = calls.merge(run.read(CALL_STATIONS, ["call_id", "station_id", "travel_s"]), on="call_id")
    is_training = split.in_training(calls["received_at"])
    recorded_s = calls["recorded_response_s"].where(calls["recorded_response_s"] <= LONGEST_S)
    calls = calls.assign(
        station=pd.Index(stations["station_id"]).get_indexer(calls["station_id"]),
        response_s=recorded_s if recorded_s[is_training].count() >= LEAST_RECORDS else calls["travel_s"],
    )
    history = History(
        calls=calls[is_training],
        slots=slot_starts(split.train_start, split.test_start),
        stations=stations,
        zones=frozenset(zones["zone_id"]),
        forecasts=rates,
        timezone=run.timezone,
    )
    return history, calls[~is_training]
