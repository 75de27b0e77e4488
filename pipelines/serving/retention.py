"""Pruning snapshots, except those from which a model is still served."""

from contextlib import suppress

from ems_features.errors import InputError
from pipelines.engine.plan import Plan
from pipelines.serving.published import POLICY_READS, with_optional_reads
from pipelines.serving.roads import road_tables
from pipelines.serving.snapshot import open_consistent
from warehouse import snapshots
from warehouse.errors import StoreError
from warehouse.tables.network import ROAD_SEGMENTS
from warehouse.tables.policies import POLICY_RESULTS
from warehouse.tables.roads import ROAD_PRIORITIES


def served_snapshots(plan: Plan) -> set[str]:
    """The names of the snapshots that now serve a model which the config still asks for."""
    models = {
        POLICY_RESULTS: with_optional_reads(POLICY_READS),
        ROAD_SEGMENTS: road_tables(plan.config, by_priority=False),
        ROAD_PRIORITIES: road_tables(plan.config, by_priority=True),
    }
    names = set()
    for table in models.keys() & plan.writers.keys():
        with suppress(InputError), open_consistent(plan.config.store, models[table]) as snapshot:
            names.add(snapshot.name)
    return names


def prune_unserved(plan: Plan) -> None:
    """Delete the snapshots beyond `keep_snapshots`, except those that serve a model."""
    folder = plan.config.store
    if surplus := snapshots.surplus_snapshots(folder, keep=plan.config.keep_snapshots):
        served, latest = served_snapshots(plan), (folder / snapshots.LINK_NAME).resolve()
        # A client may have taken the new snapshot for writing already. The next run prunes then.
        with suppress(StoreError):
            snapshots.prune([file for file in surplus if file.name not in served], latest)
