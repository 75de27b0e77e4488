"""Stages from calls to arrival rates: the split, the counts, the forecasts and their scores."""

from datetime import timedelta

import pandas as pd

from ems_features.local_time import SLOT_S, SLOTS_PER_DAY, day_start, slot_starts
from models.forecast.counts import ArrivalCounts
from models.forecast.forest import (
    ForecastSettings,
    choose_forest,
    fit_week,
    forecast_from_week,
    issue_forecasts,
    score_forecasts,
)
from models.split import Split, SplitSettings, choose_split
from pipelines.checks.plausibility import thin_evaluation_days
from pipelines.engine.stage import Frames, StageRun, stage
from pipelines.stages.shared.feature_history import HistoryUpdate
from warehouse.features.demand import counts_known_by, covered_by
from warehouse.tables.demand import (
    ARRIVAL_COUNTS,
    ARRIVAL_FORECASTS,
    EVALUATION_DAYS,
    EVALUATION_FORECASTS,
    FORECAST_MODEL,
    FORECAST_SCORES,
)
from warehouse.tables.features import DEMAND_COVERAGE, DEMAND_ENTITIES, DEMAND_HISTORY
from warehouse.tables.inputs import CALLS, STATIONS
from warehouse.tables.network import CALL_STATIONS

# Models read all loaded rows, even those still within their lag. Otherwise they would depend on the clock.
_ALL_LOADED = "TIMESTAMPTZ 'infinity'"


@stage(
    group="demand",
    reads=[CALLS],
    writes=[EVALUATION_DAYS],
    settings=lambda config: config.evaluation.split_settings(),
    is_model=True,
)
def evaluation_days(run: StageRun, settings: SplitSettings) -> Frames:
    """Choose the training days and the test days."""
    received_at = run.read(CALLS, ["received_at"])["received_at"]
    split = choose_split(received_at, settings, run.timezone)
    days = split.to_days(run.timezone)
    for role, name, inside in (("train", "Training", split.in_training), ("test", "Test", split.in_test)):
        dates = days.loc[days["role"] == role, "day"]
        run.note(f"{name} days: {dates.min()} to {dates.max()}, {inside(received_at).sum():,} calls.")
    first = split.windows(settings.windows, run.timezone)[0]
    every_day = Split(first.train_start, first.test_start, split.test_end).to_days(run.timezone)
    if concern := thin_evaluation_days(received_at, every_day):
        run.warn(concern.message)
    return {EVALUATION_DAYS: days}


# Stations have a history of calls only where there is a `call_stations`.
@stage(
    group="demand",
    reads=[DEMAND_HISTORY, DEMAND_COVERAGE, DEMAND_ENTITIES, CALL_STATIONS],
    writes=[ARRIVAL_COUNTS],
)
def arrival_counts(run: StageRun, _: object) -> Frames:
    """Read the calls per nearest station and half hour from their history, as now known."""
    counts = run.query(
        f"""SELECT entity_id AS station_id, slot_start, calls FROM ({counts_known_by(_ALL_LOADED)})
        WHERE entity = 'station' ORDER BY slot_start, station_id"""
    )
    return {ARRIVAL_COUNTS: counts}


@stage(
    group="demand",
    reads=[ARRIVAL_COUNTS, DEMAND_COVERAGE, STATIONS, EVALUATION_DAYS],
    writes=[FORECAST_MODEL, EVALUATION_FORECASTS],
    settings=lambda config: (config.forecast, config.evaluation.seed),
    is_model=True,
)
def forecast_model(run: StageRun, settings: tuple[ForecastSettings, int]) -> Frames:
    """Fit one random forest to the evaluation's days, and one to the same number of latest days."""
    forecast, seed = settings
    split = Split.from_days(run.read(EVALUATION_DAYS))
    stations = run.read(STATIONS, ["station_id", "lon", "lat"])
    counts = _evaluation_counts(run, split)
    training = counts.between(split.train_start, split.test_start)
    choice = choose_forest(
        training, stations, forecast, seed=seed, progress=run.progress("Fitting arrival rates")
    )

    covered = _covered_slots(run)
    learned_until = _last_midnight(covered, run.timezone, soonest=split.test_end)
    slots = covered[covered < learned_until][-len(counts.slots) :]
    latest = counts
    if len(slots) >= SLOTS_PER_DAY:
        latest = _read_counts(run, slots[0], learned_until)
        latest = latest.select(latest.slots.isin(slots))
    week = fit_week(latest, stations, forecast, seed=seed, choice=choice)
    return {
        FORECAST_MODEL: week.assign(learned_until=learned_until),
        EVALUATION_FORECASTS: issue_forecasts(counts, stations, split, forecast, seed=seed, choice=choice),
    }


@stage(
    group="demand",
    reads=[FORECAST_MODEL, EVALUATION_FORECASTS, DEMAND_COVERAGE],
    writes=[ARRIVAL_FORECASTS],
    settings=lambda config: (config.features.lag_s, config.features.forecast_days),
    is_incremental=True,
)
def arrival_forecasts(run: StageRun, settings: tuple[float, int]) -> Frames:
    """Forecast the days after the last whole day of calls, unless the latest forecast is the same."""
    lag_s, days = settings
    update, lag = HistoryUpdate.begin(run), pd.Timedelta(seconds=lag_s).floor("us")
    week = run.read(FORECAST_MODEL)
    learned_until = week["learned_until"].max()
    start = _last_midnight(_covered_slots(run), run.timezone, soonest=learned_until)
    end = day_start(start.tz_convert(run.timezone).date() + timedelta(days=days), run.timezone)
    issue = forecast_from_week(week, slot_starts(start, end), run.timezone)

    last = run.read(ARRIVAL_FORECASTS, where="issued_at = (SELECT max(issued_at) FROM arrival_forecasts)")
    if last.empty:
        earlier = run.read(EVALUATION_FORECASTS, where="NOT is_in_sample AND issued_at < ?", values=[start])
        earlier = earlier.drop(columns="is_in_sample").assign(learned_until=earlier["issued_at"])
        issue = pd.concat([earlier, issue.assign(issued_at=start)], ignore_index=True)
        # The two parts may spell UTC differently, which `concat` takes for two zones.
        for name in ("slot_start", "issued_at", "learned_until"):
            issue[name] = pd.to_datetime(issue[name], utc=True)
        return {ARRIVAL_FORECASTS: update.append(issue.assign(known_at=issue["issued_at"] + lag))}

    tick = pd.Timedelta(microseconds=1)
    is_repeat = len(issue.merge(last, on=["station_id", "slot_start", "expected_calls"])) == len(issue)
    issued_at = max(update.at, last["issued_at"].max() + tick)
    known_at = max(issued_at, learned_until + lag, last["known_at"].max() + tick)
    issue = issue.assign(issued_at=issued_at, known_at=known_at)
    return {ARRIVAL_FORECASTS: update.append(issue.iloc[:0] if is_repeat else issue)}


@stage(
    group="demand",
    reads=[ARRIVAL_COUNTS, EVALUATION_FORECASTS, EVALUATION_DAYS],
    writes=[FORECAST_SCORES],
    is_model=True,
)
def forecast_scores(run: StageRun, _: object) -> Frames:
    """Score the forest's rates and two baselines on the test days."""
    split = Split.from_days(run.read(EVALUATION_DAYS))
    forecasts = run.read(EVALUATION_FORECASTS)
    return {FORECAST_SCORES: score_forecasts(_evaluation_counts(run, split), forecasts, split)}


def _read_counts(run: StageRun, start: pd.Timestamp, end: pd.Timestamp) -> ArrivalCounts:
    rows = run.read(ARRIVAL_COUNTS, where="slot_start >= ? AND slot_start < ?", values=[start, end])
    return ArrivalCounts.from_frame(rows, run.timezone)


def _evaluation_counts(run: StageRun, split: Split) -> ArrivalCounts:
    """The counts of the split's days. A gap in the exports counts as no calls, as in the simulator."""
    return _read_counts(run, split.train_start, split.test_end).over(split.train_start, split.test_end)


def _covered_slots(run: StageRun) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(run.query(f"{covered_by(_ALL_LOADED)} ORDER BY slot_start")["slot_start"])


def _last_midnight(covered: pd.DatetimeIndex, timezone: str, *, soonest: pd.Timestamp) -> pd.Timestamp:
    """The start of the day in which the calls end, which is the next day if they run to midnight."""
    if covered.empty:
        return soonest
    end = covered[-1] + pd.Timedelta(seconds=SLOT_S)
    return max(day_start(end.tz_convert(timezone).date(), timezone), soonest)
