"""The whole report: its sections in order, in one file."""

from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from pipelines.report import REPORT_FILE
from pipelines.report import wording as say
from pipelines.report.assumptions import assumptions_section
from pipelines.report.basemap import Basemap, basemap
from pipelines.report.blocks import Section
from pipelines.report.comparison import Comparison, compare_policies
from pipelines.report.fit import fit_section
from pipelines.report.headline import banners, build_headline
from pipelines.report.learning import learning_section
from pipelines.report.maps import maps_section
from pipelines.report.policies import policies_section
from pipelines.report.quality import quality_section
from pipelines.report.replay import replay_section
from pipelines.report.responses import responses_section
from pipelines.report.snapshot import ReportData
from pipelines.report.studies import studies_section
from pipelines.report.what_ifs import what_ifs_section
from pipelines.support.atomic import replacing
from warehouse.access import share_like_published
from warehouse.snapshots import open_published


def write_report(store_folder: Path, output: Path) -> None:
    """Write the published snapshot's report to `output`, which is replaced atomically."""
    with open_published(store_folder) as connection, replacing(output) as partial:
        partial.write_text(_render(ReportData(connection)), encoding="utf-8")
        if output == store_folder / REPORT_FILE:
            share_like_published(partial, store_folder)


def _render(snapshot: ReportData) -> str:
    comparisons, base = compare_policies(snapshot), basemap(snapshot)
    templates = Environment(
        loader=PackageLoader("pipelines.report", "page"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return templates.get_template("report.html").render(
        region=snapshot.config["name"],
        published=say.day(snapshot.run["published_at"].tz_convert(snapshot.config["timezone"])),
        release=snapshot.run["release"],
        banners=banners(snapshot),
        headline=build_headline(snapshot, comparisons),
        sections=[section for section in _sections(snapshot, comparisons, base) if section.blocks],
        base=base,
        is_from_osm=base is not None and _has_osm_roads(snapshot),
        plotly=(files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
    )


def _sections(snapshot: ReportData, comparisons: list[Comparison], base: Basemap | None) -> list[Section]:
    main = comparisons[0] if comparisons else None
    return [
        *([policies_section(comparisons)] if main else []),
        what_ifs_section(snapshot, base),
        *([responses_section(main)] if main else []),
        *([maps_section(snapshot, base, main)] if base else []),
        *([replay_section(main, base)] if main and base else []),
        *([fit_section(snapshot, main.fleet_size)] if main else []),
        learning_section(snapshot),
        studies_section(snapshot),
        quality_section(snapshot),
        assumptions_section(snapshot, main),
    ]


def _has_osm_roads(snapshot: ReportData) -> bool:
    """Whether the roads are from OpenStreetMap, whose licence asks for credit on every map."""
    return not snapshot.query("SELECT 1 FROM roads WHERE node_ids IS NOT NULL LIMIT 1").empty
