"""Reading a published model as a stage would, with the settings that it was trained under."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ems_features.errors import InputError
from ems_features.progress import silent
from models.recommend.answer import Age
from models.simulator.service_times import LEAST_RECORDS, Spread
from pipelines.config.schema import Config
from pipelines.engine.plan import Plan, declared_stages
from pipelines.engine.stage import StageRun
from pipelines.serving.snapshot import Needs, Snapshot, age_of, earlier_snapshot_note, open_whole
from pipelines.serving.trained_config import (
    INPUTS,
    MODEL_SECTIONS,
    changed_inputs_note,
    changed_settings_note,
    trained_config,
)
from pipelines.stages.shared.service import (
    SERVICE_OPTIONAL_READS,
    SERVICE_READS,
    Service,
    ServiceSettings,
    load_service,
    service_settings,
)
from pipelines.support.discovery import all_tables
from warehouse.schema import Table
from warehouse.tables.demand import FORECAST_MODEL
from warehouse.tables.inputs import CALLS
from warehouse.tables.policies import POLICIES, POLICY_RESULTS
from warehouse.tables.service import SERVICE_TIMES

# JOINED: Serving a model whose calls have been erased.
#
# Some policies are weights over the training days' calls, so advice needs to know where those were.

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
    """While half are left, or enough to fit service times, they tell more than their zones' counts do."""
    left = int(run.store.query(_LEFT)["training"].item())
    return not left or (left < 10 * LEAST_RECORDS and 2 * left < run.store.query(_COUNTED)["calls"].sum())


def require_calls(run: StageRun) -> None:
    """A simulation has nothing to stand in for its calls."""
    if has_lost_training_calls(run) or not run.store.query(_LEFT)["test"].item():
        raise InputError(
            "The calls on which the published model was trained or tested have been erased, so they cannot "
            "be replayed. Run `ems run` to train it on those that stay."
        )


def service_from_counts(run: StageRun, connection: DuckDBPyConnection, settings: ServiceSettings) -> Service:
    """For advice alone: its calls are made from the zones' counts, and each service time is its mean."""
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


POLICY_READS = (*SERVICE_READS, FORECAST_MODEL, POLICIES, POLICY_RESULTS)

_TRAINING_END = "SELECT min(starts_at) FROM evaluation_days WHERE role = 'test'"


@dataclass(frozen=True)
class Published:
    snapshot: Snapshot
    run: StageRun
    config: Config
    """The one that it was built under."""
    notes: list[str]
    """How it differs from what a run would build now."""

    def is_reproducible(self, *tables: Table) -> bool:
        """Whether today's code would write just these tables from the inputs that the snapshot has."""
        plan = Plan(self.config)
        return all(plan.is_current(plan.writers[table], self.snapshot.versions) for table in tables)

    def policy_age(self) -> Age:
        return age_of(self.snapshot, POLICIES, _TRAINING_END, self.config.timezone)

    def warn(self, *more: str) -> None:
        for note in (*self.notes, *more):
            warnings.warn(note, stacklevel=4)


def load_published_service(config: Config) -> Service:
    """The simulated service, as it was last published whole."""
    with open_model(config, SERVICE_READS) as published:
        require_calls(published.run)
        published.warn()
        return load_service(published.run, service_settings(published.config))


def with_optional(tables: Sequence[Table]) -> Needs:
    return lambda snapshot: [*tables, *filter(snapshot.has, SERVICE_OPTIONAL_READS)]


@contextmanager
def open_model(config: Config, tables: Sequence[Table]) -> Iterator[Published]:
    """Those tables and all that they were built from, in the latest snapshot in which they fit together."""
    _require_offered(Plan(config), tables)
    with open_whole(config.store, with_optional(tables)) as snapshot:
        trained = trained_config(snapshot.connection, config)
        readable = frozenset([*tables, *filter(snapshot.has, all_tables().values())])
        notes = [
            *earlier_snapshot_note(snapshot, "the model"),
            *changed_settings_note(trained, config, MODEL_SECTIONS),
            *changed_inputs_note(snapshot.connection, trained, config, INPUTS),
            *_code_note(snapshot, Plan(trained), tables),
        ]
        yield Published(
            snapshot, StageRun(snapshot, trained.timezone, readable, lambda _: silent), trained, notes
        )


def _require_offered(plan: Plan, tables: Sequence[Table]) -> None:
    if unoffered := set(tables) - plan.writers.keys():
        writers = [stage for stage in declared_stages() if unoffered & set(stage.writes)]
        sections = sorted({f"[{section}]" for stage in writers for section in plan.missing_sections(stage)})
        raise InputError(f"The config lacks {', '.join(sections)}. Add what it lacks, and run `ems run`.")


def _code_note(snapshot: Snapshot, plan: Plan, tables: Sequence[Table]) -> list[str]:
    """Under a snapshot's own config, only other code or an erasure can change a fingerprint."""
    versions = snapshot.versions
    if (versions.loc[versions["table_name"] == CALLS.name, "fingerprint"] == "").any():
        return ["Calls have been erased since the model was built. `ems run` builds it from those that stay."]
    stages = plan.with_upstream(plan.writers[table] for table in tables)
    if all(
        stage.files or plan.is_current(stage, versions) or plan.can_reuse_model(stage, versions)
        for stage in stages
    ):
        return []
    return ["The model was built by another version of ems-features. `ems run` builds it with this one."]
