"""Stages from calls to arrival rates: the split, the counts, the forecasts and their scores."""

from models.forecast.counts import ArrivalCounts, count_arrivals
from models.forecast.forest import ForecastSettings
from models.forecast.issue import issue_forecasts, score_forecasts
from models.split import Split, SplitSettings, choose_split, days_missing_calls
from pipelines.stage import Frames, StageRun, stage
from warehouse.tables.demand import ARRIVAL_COUNTS, ARRIVAL_FORECASTS, EVALUATION_DAYS, FORECAST_SCORES
from warehouse.tables.inputs import CALLS, STATIONS
from warehouse.tables.network import CALL_STATIONS


@stage(
    group="demand",
    reads=[CALLS],
    writes=[EVALUATION_DAYS],
    settings=lambda config: config.evaluation.split_settings(), is_model=True,
)
def evaluation_days(run: StageRun, settings: SplitSettings) -> Frames:
    """Choose the training days and the test days."""
    received_at = run.read(CALLS, ["received_at"])["received_at"]
    split = choose_split(received_at, settings, run.timezone)
    days = split.to_days(run.timezone)
    for role, name, inside in (("train", "Training", split.in_training), ("test", "Test", split.in_test)):
        dates = days.loc[days["role"] == role, "day"]
        run.note(f"{name} days: {dates.min()} to {dates.max()}, {inside(received_at).sum():,} calls.")
    if gaps := days_missing_calls(received_at, days):
        run.warn(
            f"{len(gaps)} of the evaluation's days have far fewer calls than the others, first {gaps[0]}. "
            "If the export is incomplete there, rates and response times will be too low: supply those "
            "calls, or move evaluation.last_day or shorten evaluation.train_days to leave the days out."
        )
    return {EVALUATION_DAYS: days}


@stage(group="demand", reads=[CALLS, CALL_STATIONS, STATIONS, EVALUATION_DAYS], writes=[ARRIVAL_COUNTS])
def arrival_counts(run: StageRun, _: object) -> Frames:
    """Count calls per nearest station and half hour."""
    split = Split.from_days(run.read(EVALUATION_DAYS))
    nearest = run.read(CALL_STATIONS, ["call_id", "station_id"])
    calls = run.read(CALLS, ["call_id", "received_at"]).merge(nearest, on="call_id", how="left")
    station_ids = run.read(STATIONS, ["station_id"])["station_id"].to_numpy()
    counts = count_arrivals(
        calls, station_ids, start=split.train_start, end=split.test_end, timezone=run.timezone
    )
    return {ARRIVAL_COUNTS: counts.to_frame()}


@stage(
    group="demand",
    reads=[ARRIVAL_COUNTS, STATIONS, EVALUATION_DAYS],
    writes=[ARRIVAL_FORECASTS],
    settings=lambda config: (config.forecast, config.evaluation.seed), is_model=True,
)
def arrival_forecasts(run: StageRun, settings: tuple[ForecastSettings, int]) -> Frames:
    """Fit the random forest and issue its rates."""
    forecast, seed = settings
    forecasts = issue_forecasts(
        ArrivalCounts.from_frame(run.read(ARRIVAL_COUNTS), run.timezone),
        run.read(STATIONS, ["station_id", "lon", "lat"]),
        Split.from_days(run.read(EVALUATION_DAYS)),
        forecast,
        seed=seed,
        progress=run.progress("Fitting arrival rates"),
    )
    return {ARRIVAL_FORECASTS: forecasts}


@stage(group="demand", reads=[ARRIVAL_COUNTS, ARRIVAL_FORECASTS, EVALUATION_DAYS], writes=[FORECAST_SCORES], is_model=True,
)
def forecast_scores(run: StageRun, _: object) -> Frames:
    """Score the issued rates and two baselines on the test days."""
    counts = ArrivalCounts.from_frame(run.read(ARRIVAL_COUNTS), run.timezone)
    split = Split.from_days(run.read(EVALUATION_DAYS))
    return {FORECAST_SCORES: score_forecasts(counts, run.read(ARRIVAL_FORECASTS), split)}
