"""Every policy at every fleet size."""

from collections.abc import Sequence

import pandas as pd

from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.blocks import Block, Cell, Chart, Details, Grid, Row, Section, Text
from pipelines.report.comparison import Comparison
from pipelines.report.snapshot import stage_notes
from pipelines.report.windows import window_blocks

_KINDS = {"baseline": "standard method", "simple": "simple method"}


def policies_section(comparisons: Sequence[Comparison]) -> Section:
    """Rankings and tables of all policies. `comparisons` starts with the main one, and is never empty."""
    main = comparisons[0]
    # Best on the test days first, by the objective that the policies were trained for.
    results = main.snapshot.read("policy_results").sort_values(
        ["objective_s", "mean_response_s"], kind="stable"
    )
    by_size = sorted(comparisons, key=lambda comparison: comparison.fleet_size)
    figures = [_ranking(main)] if main.main_saving is not None else []
    blocks: list[Block] = [
        Text(
            "A policy decides where an ambulance waits once it has finished a call. All met the same calls, "
            "with the same stations and roads.",
            "lead",
        )
    ]
    notes = stage_notes(main.snapshot)
    warnings = notes[
        notes["is_warning"] & notes["stage"].isin(["policies", "simulated_calls", "policy_results"])
    ]
    blocks += [Text(message, "warning") for message in warnings["message"]]
    if len(comparisons) > 1:
        blocks += [Row([*figures, _by_fleet_size(main, results)]), _choices(by_size, main)]
    else:
        blocks.append(Row(figures))
    blocks += window_blocks(main)
    blocks += _sensitivities(main)
    blocks += [
        Details(f"All figures with {comparison.fleet_words}", [_figures(comparison, results)])
        for comparison in by_size
    ]
    blocks.append(Details("What each policy does", [_glossary(results)]))
    return Section("policies", "Policies", "How the policies compare", blocks)


def _ranking(comparison: Comparison) -> Chart:
    assert comparison.main_saving is not None
    changes = comparison.snapshot.query(
        "FROM policy_comparisons WHERE fleet_size = ? AND reference = ? AND policy <> reference_policy "
        "ORDER BY mean_response_change_s",
        comparison.fleet_size,
        comparison.main_saving["reference"],
    )
    return Chart(
        f"Against {comparison.reference_words}, with {comparison.fleet_words}",
        f"Left of zero is faster than {comparison.names[0]}. Lines are likely ranges; "
        "a hollow dot may be chance.",
        charts.ranges(
            [say.policy_name(policy) for policy in changes["policy"]],
            [say.estimate_of(row, "mean_response_change_s") for _, row in changes.iterrows()],
            "Change in average response (s)",
        ),
    )


def _by_fleet_size(comparison: Comparison, results: pd.DataFrame) -> Chart:
    colours = {comparison.sides[0]["policy"]: charts.SLATE, comparison.best["policy"]: charts.BLUE}
    traces = [
        charts.line(
            say.policy_name(policy),
            own["fleet_size"],
            own["mean_response_s"] / 60,
            colours.get(policy, charts.PALE),
            dash="dash" if colours.get(policy) == charts.SLATE else "solid",
        )
        for policy, own in results.sort_values("fleet_size").groupby("policy")
    ]
    floor = results.groupby("fleet_size")["floor_response_s"].min()
    traces.append(charts.line("Limit", floor.index, floor / 60, charts.GREEN, dash="dot"))
    traces.sort(key=lambda trace: trace["showlegend"])
    return Chart(
        "Average response by fleet size",
        "Pale lines are the other policies. At the limit, every call's nearest station has an ambulance.",
        charts.lines(traces, "Ambulances", "Minutes", x={"tickvals": floor.index.tolist()}, height=414),
    )


def _choices(comparisons: Sequence[Comparison], main: Comparison) -> Grid:
    rows: list[list[str | Cell]] = []
    for comparison in comparisons:
        row: list[str | Cell] = [str(comparison.fleet_size), comparison.names[-1]]
        if comparison.reference is None:
            row += ["–", "–", "–"]
        else:
            row += [
                Cell(comparison.names[0], f"with {comparison.reference['fleet_size']}"),
                say.cell(comparison.response_change(), say.signed),
                say.cell(comparison.late_change(main.calls_per_day), say.signed),
            ]
        rows.append(row)
    headings = ["Fleet", "Chosen policy", "Against", "Average response (s)", "Late calls a day"]
    caption = (
        "Changes, with their likely ranges. Below zero is better; a range that spans zero may be chance."
    )
    marked = [comparison.fleet_size for comparison in comparisons].index(main.fleet_size)
    return Grid("The choice at each fleet size", headings, rows, caption, labels=3, marked_row=marked)


def _sensitivities(comparison: Comparison) -> list[Block]:
    """A table of the saving's range under each source of uncertainty, if there is more than one source."""
    sources = comparison.snapshot.query(
        "FROM saving_sensitivities WHERE policy = ? AND fleet_size = ?",
        comparison.best["policy"],
        comparison.fleet_size,
    )
    if not comparison.savings or sources["uncertainty"].nunique() < 2:
        return []
    rows: list[list[str | Cell]] = [
        [
            say.uncertainty_words(source).capitalize(),
            *(_range(own[own["reference"] == saving["reference"]].iloc[0]) for saving in comparison.savings),
        ]
        for source, own in sources.groupby("uncertainty", sort=False)
    ]
    rows.append(["All together", *map(_range, comparison.savings)])
    headings = ["Uncertain", *(f"Against {say.reference_words(saving)}" for saving in comparison.savings)]
    caption = (
        f"The change in average response under {comparison.names[-1]}, in seconds. Below zero is faster."
    )
    return [Grid("What the likely range comes from", headings, rows, caption, marked_row=len(rows) - 1)]


def _range(saving: pd.Series) -> str:
    return say.span(say.estimate_of(saving, "mean_response_change_s"), say.signed) or "–"


def _figures(comparison: Comparison, results: pd.DataFrame) -> Grid:
    fleet = results[results["fleet_size"] == comparison.fleet_size]
    rows: list[list[str | Cell]] = [
        [
            Cell(say.policy_name(row["policy"]), _kind(row)),
            say.cell(say.estimate_of(row, "mean_response_s"), say.clock),
            say.cell(say.estimate_of(row, "p90_response_s"), say.clock),
            say.cell(say.estimate_of(row, "on_time_share"), say.percent),
            say.number(row["driven_per_call_km"]),
            say.number(100 * row["moves_per_call"]),
            f"{row['utilisation']:.0%}",
        ]
        for _, row in fleet.iterrows()
    ]
    headings = [
        "Policy",
        "Average",
        "9 in 10 within",
        "On time",
        "km a call",
        "Moves in 100 calls",
        "Time busy",
    ]
    caption = (
        "Times are minutes and seconds. These ranges include the difference between busy and quiet days, "
        "so two may overlap though one policy is ahead every day."
    )
    return Grid(
        "", headings, rows, caption, marked_row=list(fleet["policy"]).index(comparison.best["policy"])
    )


def _kind(result: pd.Series) -> str:
    remarks = [_KINDS.get(result["kind"]), "recommended" if result["is_recommended"] else None]
    return ", ".join(filter(None, remarks))


def _glossary(results: pd.DataFrame) -> Grid:
    rows: list[list[str | Cell]] = [
        [Cell(say.policy_name(policy), policy), f"It {say.policy_action(policy)}."]
        for policy in results["policy"].unique()
    ]
    return Grid("", ["Policy", "What it does"], rows, labels=2)
