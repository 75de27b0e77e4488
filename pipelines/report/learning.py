"""What the models learned: forecasts against counts, and the policies' learning curves."""

from itertools import cycle

import pandas as pd

from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.blocks import Block, Chart, Grid, Row, Section, Text
from pipelines.report.policy_names import policy_name
from pipelines.report.snapshot import Snapshot

_FORECASTERS = {
    "random_forest": "The forecast in use",
    "historical_average": "Past average for the half hour",
    "share_profile": "Station's share of the daily pattern",
}


def learning_section(snapshot: Snapshot) -> Section:
    return Section(
        "learning", "Forecasts", "Forecasts and learning", [*_forecasts(snapshot), *_curves(snapshot)]
    )


def _forecasts(snapshot: Snapshot) -> list[Block]:
    if not snapshot.has("evaluation_forecasts", "arrival_counts", "forecast_scores"):
        return []
    slots = snapshot.query(
        """
        SELECT slot_start, sum(expected_calls) AS forecast, sum(calls)::DOUBLE AS counted
        FROM evaluation_forecasts JOIN arrival_counts USING (station_id, slot_start)
        JOIN evaluation_days ON slot_start >= starts_at AND slot_start < ends_at
        WHERE role = 'test' AND NOT is_in_sample GROUP BY ALL ORDER BY ALL
        """
    )
    scores = snapshot.query("FROM forecast_scores ORDER BY poisson_deviance")
    if slots.empty:
        return [_scores(scores)]
    local, counts = snapshot.local(slots.pop("slot_start")), slots
    by_day = counts.groupby(local.dt.strftime("%Y-%m-%d")).sum()
    by_hour = 2 * counts.groupby(local.dt.hour).mean()
    lead = (
        f"Some policies look ahead with a forecast of calls. For the test days it expected "
        f"{counts['forecast'].sum():,.0f}, and {counts['counted'].sum():,.0f} came."
    )
    days = {"tickformat": "%-d %b", "dtick": 86_400_000 * -(-len(by_day) // 5)}
    figures = [
        Chart(
            "Calls each day",
            "The forecast had not seen these days.",
            _against_counts(by_day, "Test day", days),
        ),
        Chart(
            "Calls through the day",
            "On an average test day.",
            _against_counts(by_hour, "Hour", {"tickvals": [0, 6, 12, 18, 23], "ticksuffix": ":00"}),
        ),
    ]
    return [Text(lead, "lead"), Row(figures), _scores(scores)]


def _against_counts(calls: pd.DataFrame, title: str, axis: charts.Figure) -> charts.Figure:
    x = calls.index.tolist()
    counted = {"type": "bar", "name": "Counted", "x": x, "y": calls["counted"].round(2).tolist()}
    traces = [
        counted | {"marker": {"color": charts.PALE}},
        charts.line("Forecast", x, calls["forecast"], charts.BLUE),
    ]
    return charts.lines(traces, title, "Calls", x=axis)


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


def _curves(snapshot: Snapshot) -> list[Block]:
    if not snapshot.has("learning_curves"):
        return []
    figures = []
    for policy, curves in snapshot.query("FROM learning_curves ORDER BY ALL").groupby("policy"):
        styles = cycle(
            [(charts.BLUE, "solid"), (charts.ORANGE, "dash"), (charts.GREEN, "dot"), (charts.PINK, "dashdot")]
        )
        traces = [
            charts.line(
                say.counted(size, "ambulance"), own["episode"], own["mean_response_s"] / 60, colour, dash=dash
            )
            for (size, own), (colour, dash) in zip(curves.groupby("fleet_size"), styles, strict=False)
        ]
        figure = charts.lines(traces, "Training steps", "Average response (min)")
        figures.append(Chart(policy_name(policy), "On the training days; lower is better.", figure))
    words = "A curve that has levelled off has little to gain from more training. The best step is kept."
    return [Text("Learning curves", "heading"), Text(words), Row(figures)]
