"""The section of maps: response times by area, demand and road priorities."""

import h3

from pipelines.report import wording as say
from pipelines.report.areas import LEAST_CALLS, uniform_areas
from pipelines.report.basemap import PURPLES, VIRIDIS, Basemap, count_shading, shading
from pipelines.report.blocks import Block, Grid, Map, Row, Section, Shape, Text
from pipelines.report.comparison import Comparison
from pipelines.report.snapshot import ReportData
from pipelines.report.zone_changes import zone_blocks

_LISTED = 8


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
        for area, count in calls.nlargest(_LISTED).items()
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
