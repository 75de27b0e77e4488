"""The study that scores the call generators."""

from ems_features.local_time import slot_starts
from ems_features.network.settings import TravelSettings
from models.generators.settings import DemandSettings
from models.split import Split
from models.studies.generators import score_generators
from pipelines.engine.stage import Frames, StageRun, study
from pipelines.stages.shared.call_history import load_calls, load_history, load_rates
from pipelines.stages.shared.estimates import estimate_rows
from pipelines.stages.shared.router import ROUTER_OPTIONAL_READS, ROUTER_READS, load_router
from pipelines.stages.shared.service import known_zones
from warehouse.tables.demand import EVALUATION_DAYS, EVALUATION_FORECASTS
from warehouse.tables.inputs import CALLS, STATIONS, UNIT_RESPONSES
from warehouse.tables.network import CALL_STATIONS, ZONES
from warehouse.tables.study_generators import STUDY_GENERATORS


@study(
    reads=[
        *ROUTER_READS,
        CALLS,
        UNIT_RESPONSES,
        CALL_STATIONS,
        STATIONS,
        ZONES,
        EVALUATION_DAYS,
        EVALUATION_FORECASTS,
    ],
    optional_reads=ROUTER_OPTIONAL_READS,
    writes=[STUDY_GENERATORS],
    settings=lambda config: (
        config.travel,
        config.demand,
        config.studies.generators.draws,
        config.evaluation.seed,
    ),
)
def generators(run: StageRun, settings: tuple[TravelSettings, DemandSettings, int, int]) -> Frames:
    """Score each call generator against the test days."""
    travel, demand, draws, seed = settings
    split = Split.from_days(run.read(EVALUATION_DAYS))
    calls = load_calls(run, split.train_start, split.test_end)
    router, _ = load_router(run, travel)
    zones = known_zones(run, router, calls[split.in_training(calls["received_at"])])
    rows = score_generators(
        *load_history(run, split, calls, zones, load_rates(run, split)),
        slot_starts(split.test_start, split.test_end),
        demand,
        draws=draws,
        seed=seed,
        progress=run.progress("Generating the test days"),
    )
    return {STUDY_GENERATORS: estimate_rows(STUDY_GENERATORS, rows)}
