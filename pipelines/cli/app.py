"""The commands and their options. Each imports what it needs when run, so that `--help` is instant."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from ems_features.errors import InputError
from ems_features.time_zones import prefer_packaged_rules
from pipelines.cli.encodings import print_any_character, print_utf8, restart_in_utf8_mode
from pipelines.cli.options import ConfigOption, DayFirstOption, SetOption
from pipelines.cli.store import store_app
from pipelines.config.file import ConfigFile
from pipelines.support.memory import reduce_garbage_collection
from warehouse.errors import StoreError

app = typer.Typer(
    help="Features and redeployment policies for an ambulance service, from its calls, roads and traces.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(store_app, name="store")


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where the city goes.")] = Path("demo"),
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives another city.")] = 0,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Generate a city's raw files and config, and run everything on them."""
    from pipelines.cli.demo import run_demo

    run_demo(folder, seed, config, overrides)


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where ems.toml goes.")] = Path(),
    *,
    calls: Annotated[Path | None, typer.Option(metavar="FILE", help="The dispatch export.")] = None,
    gps: Annotated[Path | None, typer.Option(metavar="FILE", help="Vehicle traces.")] = None,
    roads: Annotated[Path | None, typer.Option(metavar="FILE", help="Road lines, or an OSM extract.")] = None,
    pois: Annotated[Path | None, typer.Option(metavar="FILE", help="Points of interest.")] = None,
    stations: Annotated[Path | None, typer.Option(metavar="FILE", help="Where units wait.")] = None,
    hospitals: Annotated[Path | None, typer.Option(metavar="FILE", help="Where patients go.")] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="TZ", help="Like America/Chicago; by default that of the places.")
    ] = None,
    place: Annotated[
        str | None, typer.Option(metavar="NAME", help="Download this place's roads from OpenStreetMap.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option("--config", "-c", metavar="FILE", help="Write this, not DIR/ems.toml.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Write a key, such as calls.crs=EPSG:27700."),
    ] = None,
) -> None:
    """Write a config for your own files; each may also be a folder or a quoted glob."""
    from pipelines.cli.init import write_config

    paths = {
        "calls": calls,
        "gps": gps,
        "roads": roads,
        "stations": stations,
        "hospitals": hospitals,
        "pois": pois,
    }
    given = {source: path for source, path in paths.items() if path}
    write_config(config or folder / "ems.toml", given, overrides or (), timezone=timezone, place=place)


@app.command()
def check(
    output_format: Annotated[Literal["text", "json"], typer.Option("--format")] = "text",
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Say what the inputs hold and what looks wrong, and write nothing."""
    from pipelines.cli.check import print_check

    print_check(ConfigFile.locate(config, overrides).load(), as_json=output_format == "json")


@app.command()
def run(
    select: Annotated[
        list[str] | None, typer.Option(metavar="ASSET", help="Only this asset and what it needs; repeatable.")
    ] = None,
    job: Annotated[
        Literal["daily", "retrain"] | None,
        typer.Option(help="daily leaves the models as they stand; retrain, the default, does everything."),
    ] = None,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Bring the warehouse up to date and publish it."""
    from pipelines.cli.run import run_and_summarise

    run_and_summarise(ConfigFile.locate(config, overrides), select or (), job)


@app.command()
def study(
    name: Annotated[str, typer.Argument(metavar="NAME", help="An unknown name lists the known ones.")],
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Run a study into the table study_NAME, and publish."""
    from pipelines.cli.study import run_study

    run_study(ConfigFile.locate(config, overrides), name)


@app.command()
def report(
    output: Annotated[
        Path | None, typer.Option(metavar="F.html", help="By default report.html in the store.")
    ] = None,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Write the published results as one web page that opens offline."""
    from pipelines.cli.report import report_to_file

    report_to_file(ConfigFile.locate(config, overrides).store_folder(), output)


@app.command()
def sql(
    query: Annotated[str, typer.Argument(metavar="QUERY", help="DuckDB SQL.")],
    output_format: Annotated[Literal["table", "csv", "json"], typer.Option("--format")] = "table",
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Query the published warehouse."""
    from pipelines.cli.sql import print_query

    if output_format != "table":
        print_utf8()
    print_query(ConfigFile.locate(config, overrides).store_folder(), query, output_format)


@app.command()
def export(
    table: Annotated[str, typer.Argument(metavar="TABLE", help="A table or view.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Ends in .csv, .parquet, .gpkg or .geojson.")],
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Write a published table as CSV, GeoParquet, GeoPackage or GeoJSON."""
    from pipelines.cli.export import export_table

    export_table(ConfigFile.locate(config, overrides).load(), table, file)


@app.command()
def features(
    *,
    at: Annotated[
        Path, typer.Option(metavar="FILE", help="Rows of a time and a zone_id, station_id or segment_id.")
    ],
    output: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .csv or .parquet.")],
    time: Annotated[str | None, typer.Option(metavar="COLUMN", help="If its name is not obvious.")] = None,
    view: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this view, such as demand; repeatable.")
    ] = None,
    day_first: DayFirstOption = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="Of the rows, like cp1250.")] = None,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Add to each row the features that were known at its time."""
    from pipelines.cli.features import write_features
    from pipelines.serving.feature_lookup import LookupRequest

    request = LookupRequest(time, "--time", view, day_first)
    write_features(ConfigFile.locate(config, overrides).load(), at, output, request, encoding=encoding)


@app.command()
def route(
    *,
    pairs: Annotated[
        Path, typer.Option(metavar="FILE", help="Rows of from_lon, from_lat, to_lon, to_lat, depart_at.")
    ],
    output: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="By default stdout.")] = None,
    by: Annotated[Literal["fastest", "priority"], typer.Option(help="How routes are chosen.")] = "fastest",
    geometry: Annotated[bool, typer.Option("--geometry", help="Add length_m and the route as WKT.")] = False,
    day_first: DayFirstOption = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="Of the pairs, like cp1250.")] = None,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Add the expected travel time to pairs of places."""
    from pipelines.cli.route import route_file

    print_utf8()
    route_file(
        ConfigFile.locate(config, overrides).load(),
        pairs,
        output,
        by_priority=by == "priority",
        with_geometry=geometry,
        day_first=day_first,
        encoding=encoding,
    )


@app.command()
def match(
    output: Annotated[Path, typer.Option(metavar="F.csv", help="Gets a row per road driven.")],
    roads: Annotated[Path | None, typer.Option(metavar="FILE", help="Road lines.")] = None,
    gps: Annotated[Path | None, typer.Option(metavar="FILE", help="vehicle_id, time, lon, lat.")] = None,
    fixes_output: Annotated[
        Path | None,
        typer.Option(metavar="F.csv", help="Gets each fix's road and distance, or why it has none."),
    ] = None,
    roads_output: Annotated[
        Path | None,
        typer.Option(metavar="F.csv", help="Gets each road's id and line, for roads without ids."),
    ] = None,
    method: Annotated[Literal["hmm", "geometric"] | None, typer.Option(help="By default hmm.")] = None,
    config: Annotated[
        Path | None, typer.Option("--config", "-c", metavar="FILE", help="A config; by default none is read.")
    ] = None,
    overrides: SetOption = None,
) -> None:
    """Match GPS traces to roads, from files to a file."""
    from pipelines.cli.match import MatchOutputs, load_match_config, match_files

    settings = load_match_config(config, overrides or (), roads=roads, gps=gps, method=method)
    match_files(settings, MatchOutputs(output, fixes_output, roads_output))


@app.command()
def recommend(
    state: Annotated[
        Path | None, typer.Argument(metavar="STATE.json", help="The time and the units; - for stdin.")
    ] = None,
    *,
    policy: Annotated[
        str | None, typer.Option(metavar="NAME", help="By default the recommended one at the nearest size.")
    ] = None,
    output_format: Annotated[Literal["text", "json"], typer.Option("--format")] = "text",
    top: Annotated[int, typer.Option(min=1, metavar="N", help="The stations shown as text.")] = 5,
    example: Annotated[bool, typer.Option("--example", help="Print a valid state for the region.")] = False,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Rank the stations for each free unit, and advise on move-ups."""
    from pipelines.cli.recommend import print_advice, print_example

    if example == (state is not None):
        raise InputError("Give either STATE.json, or --example to print a state to start from.")
    config_file = ConfigFile.locate(config, overrides)
    if state is None:
        print_example(config_file, policy)
    else:
        print_advice(config_file, state, policy, as_json=output_format == "json", top=top)


@app.command()
def ui(
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on localhost.")] = 3000,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Serve Dagster's UI, and run the schedules and the file sensor."""
    from pipelines.cli.ui import serve

    serve(ConfigFile.locate(config, overrides), port)


def main() -> None:
    """Run the `ems` command. An error in the input or the store is printed, and exits with status 2."""
    restart_in_utf8_mode()
    print_any_character()
    reduce_garbage_collection()
    prefer_packaged_rules()
    try:
        app(prog_name="ems")
    except (InputError, StoreError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
