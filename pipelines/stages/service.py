"""Stages that fit the simulated service to the records."""

import pandas as pd

from ems_features.errors import InputError
from models import calibration
from models.generators.settings import DemandSettings
from models.simulator.rules import Rules
from models.simulator.service_times import LEAST_RECORDS, describe, fit_service_times
from models.split import Split
from pipelines.stage import Frames, StageRun, stage
from pipelines.stage_support.call_history import load_calls
from pipelines.stage_support.service import (
    SERVICE_OPTIONAL_READS,
    UNCALIBRATED_READS,
    ServiceSettings,
    check_service,
    load_service,
    priority_names,
    service_settings,
)
from warehouse.tables.demand import EVALUATION_DAYS
from warehouse.tables.inputs import CALLS, STATIONS, UNIT_RESPONSES
from warehouse.tables.service import DRIVE_CALIBRATION, SERVICE_TIMES

# Beyond this, the factor stands for more than lights and sirens or a slow last stretch.
_USUAL_FACTORS = (0.6, 1.6)


@stage(
    group="policies",
    reads=[CALLS, UNIT_RESPONSES, EVALUATION_DAYS, STATIONS],
    writes=[SERVICE_TIMES],
    settings=lambda config: (config.rules, priority_names(config)),
    is_model=True,
)
def service_times(run: StageRun, settings: tuple[Rules, tuple[str, ...]]) -> Frames:
    rules, priorities = settings
    times = describe(fit_service_times(rules, _training_calls(run), len(priorities)), priorities)
    for source, words in (
        ("records", "Drawn from the training days' records"),
        ("default", "Assumed by default"),
    ):
        if len(quantities := times.loc[times["source"].str.startswith(source), "quantity"].unique()):
            run.note(f"{words}: {', '.join(quantities)}.")
    return {SERVICE_TIMES: times}


@stage(
    group="policies",
    reads=UNCALIBRATED_READS,
    optional_reads=SERVICE_OPTIONAL_READS,
    writes=[DRIVE_CALIBRATION],
    settings=lambda config: service_settings(config)._replace(demand=DemandSettings()),
    check=check_service,
    is_model=True,
)
def drive_calibration(run: StageRun, settings: ServiceSettings) -> Frames:
    calls, wanted = _training_calls(run), settings.rules.calibrate
    is_recorded_apart = calls["driving_s"].count() >= LEAST_RECORDS
    if not (is_recorded_apart if wanted is None else wanted):
        return {DRIVE_CALIBRATION: pd.DataFrame(columns=DRIVE_CALIBRATION.column_names)}
    if not is_recorded_apart and calls["response_s"].count() < LEAST_RECORDS:
        raise InputError(
            f"rules.calibrate is on, but fewer than {LEAST_RECORDS} training-day calls record an arrival. "
            "Map calls.columns.on_scene_at and en_route_at, or turn it off."
        )
    training = load_service(run, settings).training()
    recorded_s = calls["driving_s" if is_recorded_apart else "response_s"].to_numpy()
    fitted = calibration.calibrate(training, recorded_s, is_whole_response=not is_recorded_apart)

    table = pd.DataFrame(fitted._asdict()).assign(priority=settings.priorities)
    used = table[training.world.service_times.priority_shares > 0]
    policy, size = calibration.reference_policy(training)
    factors = ", ".join(f"{row.factor:.2f} ({row.priority})" for row in used.itertuples())
    message = (
        f"Drives to calls are scaled by {factors} to match the records under {policy} with {size} units."
    )
    if used["factor"].between(*_USUAL_FACTORS).all():
        run.note(message)
    else:
        run.warn(f"{message} So large a change may be making up for a wrong fleet size or plan.")
    return {DRIVE_CALIBRATION: table}


def _training_calls(run: StageRun) -> pd.DataFrame:
    split = Split.from_days(run.read(EVALUATION_DAYS))
    return load_calls(run, split.train_start, split.test_start)
