"""What the models learned: forecasts against counts, and the policies' learning curves."""

import pandas as pd

from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.blocks import Block, Chart, Grid, Row, Section, Text
from pipelines.report.snapshot import ReportData

_FORECASTERS = {
    "random_forest": "The forecast in use",
    "historical_average": "Past average for the half hour",
    "share_profile": "Station's share of the daily pattern",
}


def learning_section(snapshot: ReportData) -> Section:
    """The forecasts against the counted calls, and the learning curves, as far as they have been built."""
    return Section(
        "learning", "Forecasts", "Forecasts and learning", [*_forecasts(snapshot), *_curves(snapshot)]
    )


def _forecasts(snapshot: ReportData) -> list[Block]:
    if not snapshot.has("evaluation_forecasts", "arrival_counts", "forecast_scores"):
        return []
    slots = snapshot.query(
        """
        SELECT station_id, name, slot_start, expected_calls AS forecast, calls AS counted
        FROM evaluation_forecasts JOIN arrival_counts USING (station_id, slot_start)
        JOIN evaluation_days ON slot_start >= starts_at AND slot_start < ends_at
        JOIN stations USING (station_id)
        WHERE role = 'test' AND NOT is_in_sample ORDER BY slot_start, station_id
        """
    )
    scores = _scores(snapshot.query("FROM forecast_scores ORDER BY poisson_deviance"))
    if slots.empty:
        return [scores]
    lead = (
        "Some policies look ahead with a forecast of calls. For the test days, which it had not seen, it "
        f"expected {slots['forecast'].sum():,.0f}, and {slots['counted'].sum():,.0f} came."
    )
    # There is no chart by date, since a day's count would give away the date of the replay.
    return [Text(lead, "lead"), Row([_by_hour(snapshot, slots), _by_station(slots)]), scores]


def _by_hour(snapshot: ReportData, slots: pd.DataFrame) -> Chart:
    totals = slots.groupby("slot_start")[["forecast", "counted"]].sum()
    calls = 2 * totals.groupby(snapshot.local(totals.index.to_series()).dt.hour).mean()
    hours = calls.index.tolist()
    counted = {"type": "bar", "name": "Counted", "x": hours, "y": calls["counted"].round(2).tolist()}
    traces = [
        counted | {"marker": {"color": charts.PALE}},
        charts.line("Forecast", hours, calls["forecast"], charts.BLUE),
    ]
    figure = charts.lines(traces, "Hour", "Calls an hour", x=charts.HOURS)
    return Chart("Calls through the day", "On an average test day.", figure)


def _by_station(slots: pd.DataFrame) -> Chart:
    calls = slots.groupby(["station_id", "name"])[["forecast", "counted"]].sum().reset_index()
    ends = [0, float(calls[["forecast", "counted"]].max(axis=None))]
    traces = [
        charts.line("A perfect forecast", ends, ends, charts.SLATE, dash="dot") | {"mode": "lines"},
        charts.dots("Stations", calls["forecast"], calls["counted"], calls["name"]),
    ]
    caption = "Each dot counts the test days' calls nearest to one station."
    return Chart("Calls by station", caption, charts.lines(traces, "Forecast", "Counted"))


def _scores(scores: pd.DataFrame) -> Grid:
    rows = [
        [
            _FORECASTERS.get(row.model, say.plain(row.model)),
            f"{row.poisson_deviance:.3f}",
            f"{row.expected_calls:,.0f}",
        ]
        for row in scores.itertuples()
    ]
    caption = "The error is the Poisson deviance for each station and half hour; lower is better."
    return Grid("Against simpler forecasts", ["Method", "Error", "Calls expected"], rows, caption)


def _curves(snapshot: ReportData) -> list[Block]:
    if not snapshot.has("learning_curves"):
        return []
    figures = []
    for policy, curves in snapshot.query("FROM learning_curves ORDER BY ALL").groupby("policy"):
        minutes = {
            say.counted(size, "ambulance"): own.set_index("episode")["mean_response_s"] / 60
            for size, own in curves.groupby("fleet_size")
        }
        figure = charts.lines(charts.distinct_lines(minutes), "Training steps", "Average response (min)")
        figures.append(Chart(say.policy_name(policy), "On the training days; lower is better.", figure))
    words = "A curve that has levelled off has little to gain from more training. The best step is kept."
    return [Text("Learning curves", "heading"), Text(words), Row(figures)]
