"""Serving a model whose calls have been erased.

Some policies are weights over the training days' calls, so advice needs to know where those calls were.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ems_features.errors import InputError
from models.simulator.service_times import LEAST_RECORDS, Spread
from pipelines.engine.stage import StageRun
from pipelines.stages.shared.service import Service, ServiceSettings, load_service
from warehouse.tables.inputs import CALLS
from warehouse.tables.service import SERVICE_TIMES

ERASED_NOTE = (
    "Most calls of the training days have been erased, so the policy takes each to be at the centre of its "
    "zone. Its figures may no longer apply; `ems run` trains on the calls that stay."
)
_SPAN = """SELECT min(starts_at) AS train_start, min(starts_at) FILTER (role = 'test') AS test_start,
    max(starts_at) + INTERVAL 1 DAY AS test_end FROM evaluation_days"""
# A count falls to 0 once a run has loaded the calls without the erased ones, so the highest is taken.
_COUNTED = f"""
    SELECT zone_id, lon, lat, slot_start, max(calls) AS calls
    FROM demand_history JOIN zones ON zone_id = entity_id, ({_SPAN})
    WHERE entity = 'zone' AND slot_start >= train_start AND slot_start < test_start
    GROUP BY ALL ORDER BY slot_start, zone_id"""
_LEFT = f"""SELECT count(*) FILTER (received_at < test_start) AS training,
    count(*) FILTER (received_at >= test_start) AS test
    FROM calls, ({_SPAN}) WHERE received_at >= train_start AND received_at < test_end"""


def has_lost_training_calls(run: StageRun) -> bool:
    """Whether so few training calls are left that the zones' counts describe them better.

    The calls are still used while half of them are left, or enough to fit service times.
    """
    left = int(run.store.query(_LEFT)["training"].item())
    return not left or (left < 10 * LEAST_RECORDS and 2 * left < run.store.query(_COUNTED)["calls"].sum())


def require_calls(run: StageRun) -> None:
    """Raise `InputError` if the training or test calls were erased, since a simulation needs them."""
    if has_lost_training_calls(run) or not run.store.query(_LEFT)["test"].item():
        raise InputError(
            "The calls on which the published model was trained or tested have been erased, so they cannot "
            "be replayed. Run `ems run` to train it on those that stay."
        )


def service_from_counts(run: StageRun, connection: DuckDBPyConnection, settings: ServiceSettings) -> Service:
    """A service for advice only, with calls made from the zones' counts and service times at their means."""
    counted, times = run.store.query(_COUNTED), run.read(SERVICE_TIMES)
    if not counted["calls"].sum():
        raise InputError("The calls on which the policies were trained have been erased. Run `ems run`.")
    calls = counted.loc[counted.index.repeat(counted["calls"])].reset_index(drop=True)
    # Each priority's number of records says how common it was; without any, all count alike.
    records = times[times["source"] == "records"].groupby("priority")["records"].max()
    weights = records.reindex(list(settings.priorities)).fillna(0).to_numpy() + 1
    ranks = np.random.default_rng(0).choice(len(weights), len(calls), p=weights / weights.sum())
    calls = calls.assign(
        call_id=calls.index.astype(str),
        received_at=calls["slot_start"],
        priority=np.array(settings.priorities)[ranks],
        priority_rank=ranks,
        is_critical=False,
        recorded_response_s=np.nan,
    )
    connection.register(CALLS.name, pa.Table.from_pandas(calls[CALLS.column_names]))
    # Generated calls would be for the test days, which advice never looks at.
    demand = type(settings.demand)(scale=settings.demand.scale)
    service = load_service(run, settings._replace(demand=demand))
    spreads = service.world.service_times.spreads | {
        str(quantity): [Spread("mean", np.array([mean])) for mean in rows["mean"]]
        for quantity, rows in times.groupby("quantity")
    }
    world = replace(service.world, service_times=replace(service.world.service_times, spreads=spreads))
    return replace(service, world=world)
