"""The studies of a station gained or lost, as maps."""

import numpy as np
import pandas as pd

from models.references import TODAYS_POLICIES
from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.basemap import Basemap
from pipelines.report.blocks import Block, Cell, Fold, Grid, Map, Pin, Row, Text
from pipelines.report.policy_names import policy_name

_LISTED = 6
_UNCLEAR = "#7d8b97"
_CHANGE = "mean_response_change_s"


def new_station_blocks(rows: pd.DataFrame, base: Basemap) -> list[Block]:
    tried = rows[rows["place"] > 0].sort_values(["place", "extra_units"], kind="stable")
    if tried.empty:
        return [Text("No place for a new station was found.")]
    # A fixed plan must move a unit to staff the station, and that move would pass for the station's effect.
    first = tried.sort_values("policy", key=lambda names: names.isin(TODAYS_POLICIES), kind="stable").iloc[0]
    tried = tried[tried["policy"] == first["policy"]]
    places = tried.drop_duplicates("place")
    pins = [
        Pin(x, y, row.whereabouts, 40, charts.BLUE, str(row.place))
        for row, (x, y) in zip(
            places.itertuples(), base.place(places["lon"], places["lat"]).tolist(), strict=True
        )
    ]
    response = say.response_words(say.figure(first, "station_change_s"))
    lead = (
        f"The training days pointed first to {first['whereabouts']}. With a station there and "
        f"{say.counted(first['fleet_size'], 'ambulance')} under {policy_name(first['policy'])}, the average "
        f"response is {response}."
    )
    table: list[list[str | Cell]] = [
        [
            str(row["place"]),
            "One more ambulance" if row["extra_units"] else "The same",
            say.cell(say.figure(row, "station_change_s"), say.signed),
            say.cell(say.figure(row, _CHANGE), say.signed),
        ]
        for _, row in tried.iterrows()
    ]
    caption = "Seconds of average response: from the station alone, and with any added ambulance."
    return [
        Text(lead),
        Row(
            [
                Map(
                    "The best places",
                    "Ranked on the training days. Rings are today's stations.",
                    pins=[*base.stations.values(), *pins],
                ),
                Grid(
                    "What each would change",
                    ["Place", "Fleet", "Station", "In all"],
                    table,
                    caption,
                    labels=2,
                ),
            ]
        ),
    ]


def resilience_blocks(rows: pd.DataFrame, base: Basemap) -> list[Block]:
    """The largest fleet's first policy is shown, and the others fold away."""
    ordered = rows.sort_values("fleet_size", ascending=False, kind="stable")
    (_, first), *others = ordered.groupby(["policy", "fleet_size"], sort=False)
    return [
        *_losses(first, base),
        *(Fold(f"The same {_setting(own)}", _losses(own, base)) for _, own in others),
    ]


def _setting(rows: pd.DataFrame) -> str:
    first = rows.iloc[0]
    return f"under {policy_name(first['policy'])} with {say.counted(first['fleet_size'], 'ambulance')}"


def _losses(rows: pd.DataFrame, base: Basemap) -> list[Block]:
    ranked = [row for _, row in rows.dropna(subset=_CHANGE).sort_values(_CHANGE, ascending=False).iterrows()]
    if not ranked:
        return [Text("Without its station, no ambulance would be left on duty.")]
    pins = [
        _loss_pin(base.stations[row["station_id"]], row, rank, max(ranked[0][_CHANGE], 1))
        for rank, row in enumerate(ranked, 1)
        if row["station_id"] in base.stations
    ]
    table: list[list[str | Cell]] = [
        [
            Cell(f"{rank}. {row['station_name']}", say.counted(row["units_lost"], "ambulance")),
            say.cell(say.figure(row, _CHANGE), say.signed),
            say.cell(say.figure(row, "closure_change_s"), say.signed),
        ]
        for rank, row in enumerate(ranked[:_LISTED], 1)
    ]
    response = say.response_words(say.figure(ranked[0], _CHANGE))
    lead = (
        f"Losing {ranked[0]['station_name']} and its ambulances costs most {_setting(rows)}: "
        f"the average response is {response}."
    )
    legend = [(charts.ORANGE, "Clearly slower without it"), (_UNCLEAR, "No clear loss")]
    headings = ["Station", "Lost with its ambulances", "Closed, ambulances kept"]
    figures: list[Block] = [
        Map("The cost of losing each station", "A larger circle is a larger loss.", legend, pins=pins[::-1]),
        Grid(
            "The costliest to lose", headings, table, "Seconds added to the whole region's average response."
        ),
    ]
    return [Text(lead), Row(figures)]


def _loss_pin(station: Pin, row: pd.Series, rank: int, largest_s: float) -> Pin:
    change = say.figure(row, _CHANGE)
    radius = max(10, round(62 * np.sqrt(max(change.value, 0) / largest_s)))
    return station._replace(
        hover=f"{row['station_name']}: {say.signed(change.value)} s",
        radius=radius,
        colour=charts.ORANGE if change.low > 0 else _UNCLEAR,
        label=str(rank) if rank <= _LISTED and radius >= 28 else "",
    )
