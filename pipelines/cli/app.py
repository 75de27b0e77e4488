"""The commands and their options. Each imports what it needs when run, so that `--help` is instant."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from ems_features.errors import InputError
from pipelines.config_file import ConfigFile
from warehouse.errors import StoreError

app = typer.Typer(
    help="Features and redeployment policies for an ambulance service, from its calls, roads and traces.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigOption = Annotated[
    Path | None,
    typer.Option(
        "--config", "-c", metavar="FILE", help="The config; by default $EMS_CONFIG, then ./ems.toml."
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, such as 'fleet.ambulances=[20]'."),
]


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where the city goes.")] = Path("demo"),
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives another city.")] = 0,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Generate a city's raw files and config, and run everything on them."""
    from pipelines.cli.run import run_and_summarise
    from pipelines.demo import generate_city

    generate_city(folder, seed=seed)
    print(f"Generated a city in {folder}; its results describe no real place.", file=sys.stderr)
    run_and_summarise(ConfigFile.locate(config or folder, overrides), ())


@app.command()
def run(
    select: Annotated[
        list[str] | None, typer.Option(metavar="ASSET", help="Only this asset and what it needs; repeatable.")
    ] = None,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Bring the warehouse up to date and publish it."""
    from pipelines.cli.run import run_and_summarise

    run_and_summarise(ConfigFile.locate(config, overrides), select or ())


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
def sql(
    query: Annotated[str, typer.Argument(metavar="QUERY", help="DuckDB SQL.")],
    output_format: Annotated[Literal["table", "csv", "json"], typer.Option("--format")] = "table",
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Query the published warehouse."""
    from pipelines.cli.sql import print_query

    print_query(ConfigFile.locate(config, overrides).store_folder(), query, output_format)


@app.command()
def ui(
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on localhost.")] = 3000,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Serve Dagster's UI, with the lineage and the history of runs."""
    from pipelines.cli.ui import serve

    serve(ConfigFile.locate(config, overrides), port)


def main() -> None:
    try:
        app(prog_name="ems")
    except (InputError, StoreError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
