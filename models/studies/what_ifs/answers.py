"""Each what-if's answer in plain words, from its rows."""

from collections.abc import Iterator, Sequence

import numpy as np

from models.intervals import Estimate
from models.policies.references import TODAYS_POLICIES
from models.policies.registry import METHODS
from models.simulator.fleet import Fleet
from models.studies.rows import Row
from models.studies.what_ifs.adapting import AdaptablePolicies
from models.studies.what_ifs.fleet_size import TARGET
from models.studies.what_ifs.new_station import NO_STATION
from models.studies.what_ifs.settings import AS_IS


def how_policies_adapt(learned: AdaptablePolicies, policies: Sequence[str]) -> str:
    """A sentence for each way in which these policies meet a changed service."""
    fitted = [name for name in policies if learned.is_fitted_again(name) and METHODS[name].is_trained]
    kept = [name for name in policies if name not in (*fitted, *TODAYS_POLICIES)]
    ways = {
        "Fitted again on the training days for each case": fitted,
        "Told of each change, but not trained again": kept,
        "Keeps its homes, but for the units that must move, come or go": set(TODAYS_POLICIES) & set(policies),
    }
    return " ".join(f"{way}: {', '.join(names)}." for way, names in ways.items() if names)


def scenario_answers(rows: Sequence[Row], policy: str) -> Iterator[str]:
    """A sentence for each scenario's row under that policy."""
    for row in (row for row in rows if row["policy"] == policy):
        if row["is_reference"]:
            yield (
                f"As it is, with {_units(row['fleet_size'])} under {policy}, the mean response is "
                f"{row['mean_response_s'].value:,.0f} s and {_percent(row['on_time_share'].value)} of calls "
                "are on time."
            )
        else:
            yield f"{row['scenario']}: {row['changes']}. {_effect(row)}"


def fleet_answers(
    rows: Sequence[Row], *, within: str, today: Fleet, size_today: int, most: int
) -> Iterator[str]:
    """A sentence for each goal: how many units it takes. `most` is the largest fleet that could be tried."""
    fleet_today = _units(size_today)
    if today.roster:
        mean = today.roster.weekly_on_duty(len(today.capacity)).sum(axis=1).mean()
        fleet_today = f"today's roster, whose hours equal those of {mean:.1f} units round the clock,"
    for goal in (TARGET, AS_IS):
        own = [row for row in rows if row["goal"] == goal]
        best, reference = own[0], next(row for row in own if row["is_reference"])
        aim = f"{_percent(best['goal_share'])} of calls {within}"
        if best["units"] is None:
            yield f"No fleet of up to {most} units reaches {aim}. {_why_not(best)}"
            continue
        lead = f"To reach {aim}"
        if goal == AS_IS:
            lead = f"To do as well as {fleet_today} under {best['policy_today']} ({aim})"
        needs = [_need(best, most), *([] if best is reference else [_need(reference, most)])]
        yield f"{lead}, {' and '.join(needs)}.{_worth(best, reference)}"


def station_answers(rows: Sequence[Row], policy: str) -> Iterator[str]:
    """Sentences on the best place under that policy, with the same fleet and with one unit more."""
    for extra_units, fleet in enumerate(("With the same fleet", "With one unit more")):
        own = {
            row["place"]: row for row in rows if (row["policy"], row["extra_units"]) == (policy, extra_units)
        }
        without = own.pop(NO_STATION, None)
        best = min(own.values(), key=lambda row: row["mean_response_s"].value)
        answer = (
            f"{fleet} under {policy}, place {best['place']} does best: {best['whereabouts']} "
            f"(lon {best['lon']:.5f}, lat {best['lat']:.5f}). {_effect(best)}"
        )
        if extra_units and without:
            answer += (
                f" The unit alone changes the mean by {without['mean_response_change_s'].value:+.1f} s, "
                f"and the station by {_with_interval(best['station_change_s'], ' s')}."
            )
        if without and not best["station_change_s"].high < 0:
            answer += " So these days do not show that a new station helps."
        yield answer
    if len(own) > 1:
        yield (
            f"The best of {len(own)} places on the test days was partly lucky, so expect a little less "
            "of it. Place 1 was chosen on the training days alone, and its figures have no such bias."
        )


def _effect(row: Row) -> str:
    response, late = row["mean_response_change_s"], row["late_per_day_change"]
    if response.value == late.value == 0:
        return "It makes no difference."
    is_unclear = all(change.low <= 0 <= change.high for change in (response, late))
    return (
        f"The mean response changes by {_with_interval(response, ' s')}, and the late calls by "
        f"{_with_interval(late, ' a day')}{', which may be chance' * is_unclear}."
    )


def _why_not(row: Row) -> str:
    floor = f"Even with a unit always at each call's nearest station, {_percent(row['floor_share'])} would be"
    if row["floor_share"] < row["goal_share"]:
        return f"{floor} in time: it takes more stations, shorter delays or another target."
    return f"{floor} in time, so a larger fleet might: raise studies.fleet_size.max_units or fleet.capacity."


def _need(row: Row, most: int) -> str:
    if row["units"] is None:
        return f"{row['policy']} falls short even with {most}"
    low, high = row["units_low"], row["units_high"] or f"over {most}"
    interval = "" if low is None or low == high else f" ({low} to {high})"
    return f"{row['policy']} needs {_units(row['units'])}{interval}"


def _worth(best: Row, reference: Row) -> str:
    if best is reference:
        return " No other policy that was tried needs fewer."
    if np.isnan(best["units_saved"].value):
        return ""
    saved = _with_interval(best["units_saved"], " units", sign="")
    return f" Between whole fleets, the better policy is worth {saved}."


def _with_interval(figure: Estimate, unit: str, sign: str = "+") -> str:
    value, low, high = (f"{number:{sign}z,.1f}" for number in figure)
    return f"{value}{unit}" if np.isnan(figure.low) else f"{value}{unit} ({low} to {high})"


def _percent(share: float) -> str:
    return f"{round(share * 100, 1):g}%"


def _units(count: int) -> str:
    return f"{count} unit{'s' * (count != 1)}"
