"""Every policy at every fleet size."""

from collections.abc import Sequence

import pandas as pd

from pipelines.report import charts
from pipelines.report import wording as say
from pipelines.report.blocks import Block, Cell, Chart, Details, Grid, Row, Section, Text
from pipelines.report.comparison import Comparison, ranked_results
from pipelines.report.policy_names import policy_action, policy_name, reference_words
from pipelines.report.snapshot import stage_notes
from pipelines.report.windows import window_blocks

_KINDS = {"baseline": "standard method", "simple": "simple method"}


def policies_section(contests: Sequence[Comparison]) -> Section:
    main, results = contests[0], ranked_results(contests[0].snapshot)
    by_size = sorted(contests, key=lambda contest: contest.fleet_size)
    figures = [_ranking(main)] if main.comparison is not None else []
    blocks: list[Block] = [
        Text(
            "A policy decides where an ambulance waits once it has finished a call. All met the same calls, "
            "with the same stations and roads.",
            "lead",
        )
    ]
    notes = stage_notes(main.snapshot)
    doubts = notes[
        notes["is_warning"] & notes["stage"].isin(["policies", "simulated_calls", "policy_results"])
    ]
    blocks += [Text(message, "warning") for message in doubts["message"]]
    if len(contests) > 1:
        figures.append(_by_fleet_size(main, results))
    blocks.append(Row(figures))
    if len(contests) > 1:
        blocks.append(_winners(by_size, main))
    blocks += window_blocks(main)
    blocks += _sensitivities(main)
    blocks += [
        Details(f"All figures with {contest.fleet_words}", [_figures(contest, results)])
        for contest in by_size
    ]
    blocks.append(Details("What each policy does", [_glossary(results)]))
    return Section("policies", "Policies", "How the policies compare", blocks)


def _ranking(contest: Comparison) -> Chart:
    assert contest.comparison is not None
    changes = contest.snapshot.query(
        "FROM policy_comparisons WHERE fleet_size = ? AND reference = ? AND policy <> reference_policy "
        "ORDER BY mean_response_change_s",
        contest.fleet_size,
        contest.comparison["reference"],
    )
    return Chart(
        f"Against {contest.reference_words}, with {contest.fleet_words}",
        f"Left of zero is faster than {contest.names[0]}. Lines are likely ranges; "
        "a hollow dot may be chance.",
        charts.ranges(
            [policy_name(policy) for policy in changes["policy"]],
            [say.figure(row, "mean_response_change_s") for _, row in changes.iterrows()],
            "Change in average response (s)",
        ),
    )


def _by_fleet_size(contest: Comparison, results: pd.DataFrame) -> Chart:
    colours = {contest.sides[0]["policy"]: charts.SLATE, contest.best["policy"]: charts.BLUE}
    traces = [
        charts.line(
            policy_name(policy),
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


def _winners(contests: Sequence[Comparison], main: Comparison) -> Grid:
    rows: list[list[str | Cell]] = []
    for contest in contests:
        row: list[str | Cell] = [str(contest.fleet_size), contest.names[-1]]
        if contest.reference is None:
            rows.append([*row, "–", "–", "–"])
            continue
        rows.append(
            [
                *row,
                Cell(contest.names[0], f"with {contest.reference['fleet_size']}"),
                say.cell(contest.response_change(), say.signed),
                say.cell(contest.late_change(main.calls_per_day), say.signed),
            ]
        )
    headings = ["Fleet", "Chosen policy", "Against", "Average response (s)", "Late calls a day"]
    caption = (
        "Changes, with their likely ranges. Below zero is better; a range that spans zero may be chance."
    )
    marked = [contest.fleet_size for contest in contests].index(main.fleet_size)
    return Grid("The choice at each fleet size", headings, rows, caption, labels=3, marked_row=marked)


def _sensitivities(contest: Comparison) -> list[Block]:
    """Nothing where the days are the only source of uncertainty."""
    sources = contest.snapshot.query(
        "FROM saving_sensitivities WHERE policy = ? AND fleet_size = ?",
        contest.best["policy"],
        contest.fleet_size,
    )
    if not contest.savings or sources["uncertainty"].nunique() < 2:
        return []
    rows: list[list[str | Cell]] = [
        [
            say.uncertainty_words(source).capitalize(),
            *(_range(own[own["reference"] == saving["reference"]].iloc[0]) for saving in contest.savings),
        ]
        for source, own in sources.groupby("uncertainty", sort=False)
    ]
    rows.append(["All together", *map(_range, contest.savings)])
    headings = ["Uncertain", *(f"Against {reference_words(saving)}" for saving in contest.savings)]
    caption = f"The change in average response under {contest.names[-1]}, in seconds. Below zero is faster."
    return [Grid("What the likely range comes from", headings, rows, caption, marked_row=len(rows) - 1)]


def _range(comparison: pd.Series) -> str:
    return say.span(say.figure(comparison, "mean_response_change_s"), say.signed) or "–"


def _figures(contest: Comparison, results: pd.DataFrame) -> Grid:
    fleet = results[results["fleet_size"] == contest.fleet_size]
    rows: list[list[str | Cell]] = [
        [
            Cell(policy_name(row["policy"]), _kind(row)),
            say.cell(say.figure(row, "mean_response_s"), say.clock),
            say.cell(say.figure(row, "p90_response_s"), say.clock),
            say.cell(say.figure(row, "on_time_share"), say.percent),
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
    return Grid("", headings, rows, caption, marked_row=list(fleet["policy"]).index(contest.best["policy"]))


def _kind(result: pd.Series) -> str:
    remarks = [_KINDS.get(result["kind"]), "recommended" if result["is_recommended"] else None]
    return ", ".join(filter(None, remarks))


def _glossary(results: pd.DataFrame) -> Grid:
    rows: list[list[str | Cell]] = [
        [Cell(policy_name(policy), policy), f"It {policy_action(policy)}."]
        for policy in results["policy"].unique()
    ]
    return Grid("", ["Policy", "What it does"], rows, labels=2)
