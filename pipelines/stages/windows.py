"""The stage that repeats the evaluation on earlier windows of test days, and pools the windows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from ems_features.errors import InputError
from ems_features.local_time import slot_starts
from ems_features.progress import silent
from models.evaluation.policy_runs import replay_policies, training_objectives_s
from models.evaluation.scores import scorecard
from models.forecast.counts import ArrivalCounts
from models.forecast.forest import ForecastSettings, choose_forest, forecast_arrivals
from models.policies.fitting import fit_policies, names_to_fit
from models.split import Split
from pipelines.engine.stage import Frames, StageRun, stage
from pipelines.stages.shared.calibration import CALIBRATION_OPTIONAL_READS, fitted_service
from pipelines.stages.shared.estimates import estimate_rows
from pipelines.stages.shared.experiment import set_up_experiment
from pipelines.stages.shared.scoreboard import (
    SCORED_READS,
    Row,
    Scoreboard,
    Scoring,
    overall,
    pooled_board,
    stored_calls,
    stored_scorecard,
    stored_training_objectives_s,
)
from pipelines.stages.shared.service import UNCALIBRATED_READS, ServiceSettings, service_settings
from warehouse.tables.comparisons import (
    POOLED_COMPARISONS,
    POOLED_RESULTS,
    WINDOW_COMPARISONS,
    WINDOW_RESULTS,
)
from warehouse.tables.demand import ARRIVAL_COUNTS, EVALUATION_DAYS
from warehouse.tables.inputs import STATIONS

if TYPE_CHECKING:
    from pipelines.config.schema import Config


class _WindowSettings(NamedTuple):
    windows: int
    replications: int
    service: ServiceSettings
    forecast: ForecastSettings
    scoring: Scoring


def _settings(config: "Config") -> _WindowSettings | None:
    windows, replications = config.evaluation.windows, config.evaluation.replications
    if windows == 1:
        return None
    return _WindowSettings(
        windows, replications, service_settings(config), config.forecast, Scoring.of(config)
    )


@stage(
    group="policies",
    reads=[*UNCALIBRATED_READS, *SCORED_READS, ARRIVAL_COUNTS],
    optional_reads=CALIBRATION_OPTIONAL_READS,
    writes=[WINDOW_RESULTS, WINDOW_COMPARISONS, POOLED_RESULTS, POOLED_COMPARISONS],
    settings=_settings,
    is_model=True,
    needs_simulator=True,
)
def window_results(run: StageRun, settings: _WindowSettings) -> Frames:
    """Evaluate each earlier window in the same way as the last, keeping only its scores in memory."""
    splits = Split.from_days(run.read(EVALUATION_DAYS)).windows(settings.windows, run.timezone)
    labels = [_window_cells(number, split, run.timezone) for number, split in enumerate(splits, start=1)]
    boards, progress = [], run.progress("Evaluating the earlier windows")
    for split, label in zip(splits[:-1], labels, strict=False):
        try:
            boards.append(_evaluate(run, settings, split))
        except InputError as error:
            raise InputError(f"In the window of test days from {label['first_day']}: {error}") from None
        progress(len(boards), len(splits) - 1)
    objectives_s = stored_training_objectives_s(run)
    cards = {key: stored_scorecard(run, key, stored_calls(run, key)) for key in objectives_s}
    boards.append(Scoreboard(cards, objectives_s, settings.scoring))
    windows, together = list(zip(labels, boards, strict=True)), pooled_board(boards)
    _warn_of_missing_policies(run, boards, together)
    rows = {
        WINDOW_RESULTS: [label | row for label, board in windows for row in board.results.to_dict("records")],
        WINDOW_COMPARISONS: [label | row for label, board in windows for row in overall(board.comparisons())],
        POOLED_RESULTS: list(together.levels()),
        POOLED_COMPARISONS: list(together.comparisons()),
    }
    return {table: estimate_rows(table, own) for table, own in rows.items()}


def _window_cells(number: int, split: Split, timezone: str) -> Row:
    days = split.to_days(timezone).query("role == 'test'")["day"]
    return {"window_number": number, "first_day": days.min(), "last_day": days.max()}


def _evaluate(run: StageRun, settings: _WindowSettings, split: Split) -> Scoreboard:
    service = fitted_service(run, settings.service, split, _rates(run, settings, split))
    experiment = set_up_experiment(service, settings.replications)
    names = names_to_fit(settings.service.policies)
    fits = fit_policies(experiment.training, names, lambda label: silent, run.workers)
    fitted = {key: fit.parameters for key, fit in fits.items()}
    replays = zip(fitted, replay_policies(experiment, fitted, run.workers), strict=True)
    cards = {key: scorecard(replay.calls, replay.varied) for key, replay in replays}
    return Scoreboard(
        cards, training_objectives_s(experiment.training, fitted, run.workers), settings.scoring
    )


def _rates(run: StageRun, settings: _WindowSettings, split: Split) -> pd.DataFrame:
    """Expected calls by slot and station, from a forest that has seen only the window's training days."""
    stations, seed = run.read(STATIONS, ["station_id", "lon", "lat"]), settings.service.seed
    span = [split.train_start, split.test_start]
    rows = run.read(ARRIVAL_COUNTS, where="slot_start >= ? AND slot_start < ?", values=span)
    counts = ArrivalCounts.from_frame(rows, run.timezone).over(*span)
    choice = choose_forest(counts, stations, settings.forecast, seed=seed)
    slots = slot_starts(split.train_start, split.test_end)
    expected = forecast_arrivals(counts, stations, slots, settings.forecast, seed=seed, choice=choice)
    return pd.DataFrame(expected, index=slots, columns=counts.station_ids)[stations["station_id"]]


def _warn_of_missing_policies(run: StageRun, boards: Sequence[Scoreboard], together: Scoreboard) -> None:
    if missing := {key[0] for board in boards for key in board.cards} - {key[0] for key in together.cards}:
        run.warn(
            f"The pooled results leave out {', '.join(sorted(missing))}, which some windows could not fit."
        )
