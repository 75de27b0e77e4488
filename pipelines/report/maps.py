"""The section of maps: who gains and who loses under the two policies, demand, and road priorities."""

import h3
import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from ems_features.arrays import Bools
from models.intervals import Estimate
from pipelines.report import wording as say
from pipelines.report.areas import LEAST_CALLS, uniform_areas
from pipelines.report.basemap import AMBERS, PURPLES, VIRIDIS, Basemap, count_shading, shading
from pipelines.report.blocks import Block, Cell, Grid, Map, Row, Section, Shape, Text
from pipelines.report.comparison import Comparison
from pipelines.report.snapshot import ReportData

_LEAST_CALLS = 20
_FALSE_DISCOVERY_RATE = 0.05
_LISTED = 4
_CLASSES = {
    "Clearly faster": "#0072b2",
    "Faster, may be chance": "#d6e7f2",
    "Slower, may be chance": "#fae3d2",
    "Clearly slower": "#e8801a",
}


def zone_blocks(comparison: Comparison, base: Basemap) -> list[Block]:
    """Maps of each side's mean response by area and, with a reference, of the change."""
    areas = area_responses(comparison)
    if areas.empty:
        return [Text("Too few of the simulated calls have a known place to map their response times.")]
    areas["name"] = [base.whereabouts(area) for area in areas.index]
    left_out = 1 - areas["calls"].sum() / comparison.call_count
    note = Text(
        f"Rings are stations. Blank areas had under {_LEAST_CALLS} test calls; with calls of no known place, "
        f"they make up {left_out:.0%} of all.",
        "small",
    )
    levels = Row(_level_maps(comparison, areas, base))
    if comparison.reference is None:
        return [levels, note]
    heading = Text("Who gains and who loses", "heading")
    return [
        heading,
        Text(_summary(comparison, areas)),
        Row([_change_map(areas, base), _extremes(areas)]),
        levels,
        note,
    ]


def area_responses(comparison: Comparison) -> pd.DataFrame:
    """By area: `calls`, each side's mean in `means_s` and, with two sides, `change` and `is_clear`."""
    calls = comparison.calls[0]
    areas = uniform_areas(calls.groupby("zone_id")["call_id"].nunique(), least_calls=_LEAST_CALLS)
    rows = {
        area: {
            "calls": own["call_id"].nunique(),
            "days": own["day"].nunique(),
            "means_s": [side.loc[own.index, "response_s"].mean() for side in comparison.calls],
            "change": None if comparison.reference is None else comparison.paired_change(own.index),
        }
        for area, own in calls.groupby(calls["zone_id"].map(areas))
    }
    found = pd.DataFrame(list(rows.values()), index=list(rows))
    if rows and comparison.reference is not None:
        found["change_s"] = [change.value for change in found["change"]]
        found["is_clear"] = significant_changes(list(found["change"]), list(found["days"]))
    return found


def significant_changes(changes: list[Estimate], days: list[int]) -> Bools:
    """Which changes are significant by the Benjamini-Hochberg procedure, given the days behind each.

    Judged by its own interval alone, one area in twenty would stand out by chance.
    """
    from scipy.stats import false_discovery_control

    value, _, high = np.transpose(changes)
    freedom = np.array(days) - 1
    with np.errstate(divide="ignore", invalid="ignore"):
        p_values = 2 * stdtr(freedom, -np.abs(value) / (high - value) * stdtrit(freedom, 0.975))
    return np.asarray(false_discovery_control(np.nan_to_num(p_values, nan=1)) <= _FALSE_DISCOVERY_RATE)


def _summary(comparison: Comparison, areas: pd.DataFrame) -> str:
    def share(chosen: pd.Series) -> str:
        calls = areas.loc[chosen, "calls"].sum() / comparison.call_count
        return f"{chosen.sum()} ({calls:.0%} of calls)" if chosen.any() else "none"

    is_clear, is_slower = areas["is_clear"], areas["change_s"] > 0
    words = (
        f"Of {say.counted(len(areas), 'area')}, {comparison.names[-1]} is clearly faster in "
        f"{share(is_clear & ~is_slower)} and clearly slower in {share(is_clear & is_slower)}."
    )
    if is_clear.all():
        return words
    return (
        f"{words} In the other {(~is_clear).sum()}, of which {(~is_clear & is_slower).sum()} came out "
        "slower, the difference may be chance. They may still be affected; more test days would tell."
    )


def _class(area: pd.Series) -> str:
    faster, leans_faster, leans_slower, slower = _CLASSES
    if area["change_s"] > 0:
        return slower if area["is_clear"] else leans_slower
    return faster if area["is_clear"] else leans_faster


def _change_map(areas: pd.DataFrame, base: Basemap) -> Map:
    shapes = [
        Shape(
            base.outline(cell),
            _CLASSES[_class(area)],
            f"{area['name']}: {say.signed(area['change_s'])} s over {area['calls']:,} calls. {_class(area)}.",
        )
        for cell, area in areas.iterrows()
    ]
    return Map(
        "Change in average response",
        "An area counts as clear only after allowing for how many were compared.",
        [(colour, label) for label, colour in _CLASSES.items()],
        areas=shapes,
        pins=list(base.stations.values()),
    )


def _extremes(areas: pd.DataFrame) -> Grid:
    """The clear changes come before larger ones that may be chance."""
    ranked = areas.assign(size_s=areas["change_s"].abs()).sort_values(["is_clear", "size_s"], ascending=False)
    chosen = ranked.groupby(ranked["change_s"] > 0).head(_LISTED).sort_values("change_s")
    rows: list[list[str | Cell]] = [
        [Cell(area["name"], _class(area)), f"{area['calls']:,}", say.cell(area["change"], say.signed)]
        for _, area in chosen.iterrows()
    ]
    caption = (
        "Clear changes are picked first. A range is for its area taken alone, so it may exclude zero "
        "for one that could still be chance among so many."
    )
    return Grid("The largest gains and losses", ["Area", "Calls", "Change (s)"], rows, caption)


def _level_maps(comparison: Comparison, areas: pd.DataFrame, base: Basemap) -> list[Map]:
    shades = shading(np.concatenate(list(areas["means_s"])), AMBERS, step=15)
    return [
        Map(
            f"Average response under {name}",
            "Minutes and seconds.",
            shades.legend(say.clock),
            areas=[
                Shape(
                    base.outline(cell),
                    shades.colour(area["means_s"][side]),
                    f"{area['name']}: {say.duration(area['means_s'][side])}",
                )
                for cell, area in areas.iterrows()
            ],
            pins=list(base.stations.values()),
        )
        for side, name in enumerate(comparison.names)
    ]


_BUSIEST_AREAS = 8


def maps_section(snapshot: ReportData, base: Basemap, comparison: Comparison | None) -> Section:
    """Every map that the snapshot has data for, or else the bare roads."""
    blocks = zone_blocks(comparison, base) if comparison else []
    if demand := _demand(snapshot, base):
        blocks += [Text("Where the calls come from", "heading"), Row(demand)]
    if priorities := _priorities(snapshot, base):
        blocks += [Text("Which roads are quick", "heading"), Row(priorities)]
    else:
        blocks += [] if blocks else [Row([Map("The roads", "", pins=list(base.stations.values()))])]
        blocks.append(Text("There is no map of road priorities, which needs enough GPS traces.", "small"))
    return Section("maps", "Maps", "Where it matters", blocks)


def _demand(snapshot: ReportData, base: Basemap) -> list[Block]:
    by_zone = snapshot.calls_by_zone
    areas = uniform_areas(by_zone)
    if areas.empty:
        return []
    calls = by_zone[areas.index].groupby(areas).sum()
    shades = count_shading(calls, PURPLES)
    first, last = snapshot.local(
        snapshot.query("SELECT unnest([min(received_at), max(received_at)]) AS t FROM calls")["t"]
    )
    caption = (
        f"Calls of {say.day(first)} to {say.day(last)}, in areas of "
        f"{say.number(h3.cell_area(calls.index[0]))} km². Areas with under {LEAST_CALLS} are blank; "
        f"they hold {1 - calls.sum() / by_zone.sum():.0%} of the calls. Rings are stations."
    )
    shapes = [
        Shape(base.outline(area), shades.colour(count), f"{count:,} calls") for area, count in calls.items()
    ]
    legend = shades.legend("{:,.0f}".format)
    busiest = [
        [base.whereabouts(area), f"{count:,}", say.percent(count / by_zone.sum())]
        for area, count in calls.nlargest(_BUSIEST_AREAS).items()
    ]
    return [
        Map("Calls in each area", caption, legend, areas=shapes, pins=list(base.stations.values())),
        Grid("The busiest areas", ["Area", "Calls", "Share"], busiest),
    ]


def _priorities(snapshot: ReportData, base: Basemap) -> list[Block]:
    # Segments are renumbered when the roads change.
    if not snapshot.has("road_priorities", "road_segments") or snapshot.is_outdated("road_priorities"):
        return []
    roads = snapshot.query(
        """
        SELECT ST_AsWKB(geometry) AS line, priority_kmh, basis
        FROM road_segments JOIN road_priorities USING (segment_id) WHERE priority_kmh IS NOT NULL
        QUALIFY row_number() OVER (
            PARTITION BY least(segment_id, opposite_segment_id) ORDER BY observations DESC, segment_id
        ) = 1
        ORDER BY observations DESC, segment_id
        """
    )
    roads = roads.assign(path=base.paths(roads["line"])).dropna(subset="path")
    if roads.empty:
        return []
    shades = shading(roads["priority_kmh"], VIRIDIS, step=1)
    roads["colour"] = roads["priority_kmh"].map(shades.colour)
    captions = {
        "observed": ("measured", "The speed of a good run in km/h, from GPS, in the direction most driven."),
        "predicted": ("estimated", "The same for roads with too little GPS, from a model; less certain."),
    }
    return [
        Map(
            f"Road priorities, {word}",
            caption,
            shades.legend("{:.0f}".format),
            lines=[Shape("".join(paths), colour) for colour, paths in own.groupby("colour")["path"]],
        )
        for basis, (word, caption) in captions.items()
        if len(own := roads[roads["basis"] == basis])
    ]
