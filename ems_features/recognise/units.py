"""What the unit rows show: which units are ambulances, and whether they are dispatched while returning.

Ambulances are told by what they do: they take patients to hospital, on long jobs.
"""

import re
from typing import NamedTuple

import pandas as pd
from scipy.special import bdtr, pdtr, pdtrc

from ems_features.recognise.guess import Guess, Trust
from ems_features.recognise.sample import Sample
from ems_features.recognise.words import known, without_accents, words_of

_AMBULANCE = re.compile(
    r"(?<!para)medic\b|ambulan|\b(?:amb|[ab]ls|micu|dca|rtw|ktw|vsav)\b|rettungswagen|救[护急]"
)
_MAX_TYPES = 40
_LONG_JOB_MIN = 40
# Shares of the main ambulances' transport rate: about the same, clearly lower, and next to none.
_ALIKE, _LOWER, _SELDOM = 0.75, 0.4, 0.25
_MAJOR_SHARE = 0.15
_LEAST_ARRIVALS = 10
_LEAST_TRANSPORTS_TO_SET = 100
_LEAST_TRANSPORTS_TO_JUDGE = 15
_BY_CHANCE = 0.001

# A CAD system that clears a forgotten job on the next dispatch leaves gaps of a few seconds.
_SOON_S = (5, 90)
_BACK_AT_BASE_S = (300, 1800)
# Where units must return first, some are still sent soon, from jobs that ended beside a station.
_SHARE_BESIDE_A_STATION = 0.3
_LEAST_DISPATCHES = 10


class Jobs(NamedTuple):
    """Unit rows as `has_arrived`, `has_transported` and `minutes` from dispatch to clearing."""

    rows: pd.DataFrame
    is_by_length: bool
    """No transport is recorded, so a long job stands for one."""


class UnitKinds(NamedTuple):
    """Unit ids. A unit with too few jobs to tell is in neither."""

    ambulances: pd.Index
    others: pd.Index


class _QuickDispatches(NamedTuple):
    """How many dispatches came soon after the unit had cleared."""

    recorded: int
    if_free: float
    """How many there would be at the rate of units that have had time to return."""


def jobs_of(responses: pd.DataFrame) -> Jobs:
    """Return what each unit row did, given the columns of `unit_responses`."""
    start = responses["dispatched_at"].fillna(responses["received_at"])
    minutes = (responses["available_at"] - start).dt.total_seconds() / 60
    has_arrived = responses["on_scene_at"].notna()
    if not has_arrived.any():
        has_arrived = ~has_arrived
    # Some exports fill a column for every unit, and some hardly ever; neither marks a transport.
    marks = (responses[name].notna() for name in ("at_hospital_at", "left_scene_at", "destination"))
    telling = [mark for mark in marks if 0.01 < mark[has_arrived].mean() < 0.98]
    has_transported = telling[0] if telling else minutes >= _LONG_JOB_MIN
    rows = {
        "has_arrived": has_arrived | has_transported,
        "has_transported": has_transported,
        "minutes": minutes.where(minutes >= 0),
    }
    return Jobs(pd.DataFrame(rows), is_by_length=not telling)


def sort_units(unit_ids: pd.Series, jobs: Jobs) -> UnitKinds:
    """Return the units that transport, and those that do so far more seldom than is usual, beyond chance."""
    units = _behaviour(unit_ids, jobs)
    if units["transports"].sum() < _LEAST_TRANSPORTS_TO_JUDGE:
        return UnitKinds(units.index[:0], units.index[:0])
    by_rate = units.sort_values("rate")
    usual_rate = by_rate.loc[by_rate["share"].cumsum() >= 0.5, "rate"].iloc[0]
    is_unlikely = bdtr(units["transports"], units["arrivals"], usual_rate) < _BY_CHANCE
    return UnitKinds(
        ambulances=units.index[(units["rate"] >= _LOWER * usual_rate) & (units["transports"] > 1)],
        others=units.index[is_unlikely & (units["rate"] < _SELDOM * usual_rate)],
    )


def unit_type_columns(sample: Sample, unit_column: str | None) -> list[str]:
    """Return the columns that may hold the unit's type: named so, or the same in all of a unit's rows."""
    found = []
    for name in filter(sample.is_in_every_file, sample.texts):
        types = sample.series(name).fillna("")
        if name == unit_column or not 1 < types.nunique() <= _MAX_TYPES:
            continue
        if is_named_unit_type(name):
            found.append(name)
        elif unit_column in sample.texts and not known(words_of(name)) & {"station", "area", "hospital"}:
            pairs = pd.DataFrame({"unit": sample.series(str(unit_column)), "type": types}).value_counts()
            commonest = pairs.groupby(level="unit").max()
            if len(commonest) <= pairs.sum() / 3 and commonest.sum() >= 0.98 * pairs.sum():
                found.append(name)
    return found


def keep_ambulances(jobs: Jobs, columns: pd.DataFrame) -> Guess | None:
    """Return `keep` on the one of `columns` that best parts ambulances from other units, if any does."""
    choices = []
    for name, cells in columns.items():
        spellings = cells.fillna("")
        types = _behaviour(spellings.groupby(spellings.str.casefold()).transform("first"), jobs)
        # A value that no other row has may be a name or a note, and would be written into the config.
        types = types[types["rows"] > 1]
        if types.empty:
            continue
        is_ambulance, is_sure = _judge_types(types, jobs)
        others = types[~is_ambulance]
        # A column that is not named as a type, such as an agency, may part busy ambulances from quiet ones.
        is_type = is_named_unit_type(name) or (is_sure and (others["relative_rate"] < _LOWER).all())
        if is_type and is_ambulance.any() and len(others):
            rank = (is_sure, is_named_unit_type(name), others["rows"].sum())
            choices.append((rank, _as_guess(name, types, is_ambulance, jobs, is_sure=is_sure)))
    return max(choices, key=lambda choice: choice[0])[1] if choices else None


def is_named_unit_type(name: str) -> bool:
    """Return whether a column's name says that it holds the type of the unit."""
    words = known(words_of(name))
    return "unit" in words and bool(words & {"type", "category"}) and not words & {"call", "incident"}


def guess_dispatch_en_route(responses: pd.DataFrame) -> Guess | None:
    """Propose `rules.dispatch_en_route`, by how soon after clearing units get their next job.

    `responses` is the table `unit_responses`. Returns None if no unit's jobs can be followed.
    """
    jobs = responses.dropna(subset=["unit_id", "dispatched_at"]).sort_values("dispatched_at", kind="stable")
    jobs = jobs.drop_duplicates(["unit_id", "call_id"])
    gap_s = (jobs.groupby("unit_id")["dispatched_at"].shift(-1) - jobs["available_at"]).dt.total_seconds()
    if not gap_s.count():
        return None
    soon = _count_soon(gap_s)
    # Status errors put a dispatch just before the clearing as often as just after it.
    errors = int(gap_s.between(-_SOON_S[1], -_SOON_S[0], inclusive="left").sum())
    otherwise = _SHARE_BESIDE_A_STATION * soon.if_free + errors
    is_shown = soon.recorded >= max(_LEAST_DISPATCHES, 1.5 * otherwise)
    is_shown &= pdtrc(soon.recorded - 1, otherwise) < _BY_CHANCE
    # A hospital may be a station too, which a scene is not.
    ends_at_scene = jobs["on_scene_at"].notna() & jobs["at_hospital_at"].isna()
    at_scene = _count_soon(gap_s[ends_at_scene])
    if at_scene.if_free >= _LEAST_DISPATCHES:
        is_shown &= at_scene.recorded > _SHARE_BESIDE_A_STATION * at_scene.if_free
    if not is_shown and (_are_too_few(soon, errors) or _are_too_few(at_scene, 0)):
        why = "if units take calls on their way back to a station; the records suggest that they do not"
        return Guess(True, Trust.SUGGESTED, why)
    if not is_shown:
        why = "the records cannot tell, but most services do so, and false would show larger savings"
        return Guess(True, Trust.GUESS, why)
    evidence = (
        f"{soon.recorded:,} of {gap_s.count():,} jobs were followed by the unit's next dispatch in "
        f"{_SOON_S[0]} to {_SOON_S[1]} s",
        f"status errors and jobs that end beside a station would explain about {otherwise:,.0f}",
    )
    return Guess(True, Trust.GUESS, "units get new calls before they can be back at a station", evidence)


def _behaviour(groups: pd.Series, jobs: Jobs) -> pd.DataFrame:
    """By group: `rate` is the share of its arrivals that transport, and `share` that of all transports."""
    table = jobs.rows.groupby(groups).agg(
        rows=("has_arrived", "size"),
        arrivals=("has_arrived", "sum"),
        transports=("has_transported", "sum"),
        minutes=("minutes", "median"),
    )
    table["rate"] = table["transports"] / table["arrivals"].clip(lower=1)
    table["share"] = table["transports"] / max(table["transports"].sum(), 1)
    if len(table):
        # Weighed by length, since an export may copy a call's hospital time to each of its units.
        main = table.loc[(table["transports"] * table["minutes"].fillna(1)).idxmax()]
        table["relative_rate"] = table["rate"] / main["rate"]
        table["relative_length"] = table["minutes"] / main["minutes"]
    return table.sort_values(["transports", "rows"], ascending=False)


def _judge_types(types: pd.DataFrame, jobs: Jobs) -> tuple[pd.Series, bool]:
    """Return which types are ambulances, and whether there are records enough to be sure."""
    words = [re.sub(r"[\d_]+", " ", without_accents(name).lower()) for name in types.index]
    is_named = pd.Series([bool(_AMBULANCE.search(name)) for name in words], index=types.index)
    # Long jobs may as well be fires, so without transports the main type must also have the name.
    is_fire = jobs.is_by_length and not is_named.iloc[0]
    if is_fire or types["transports"].sum() < _LEAST_TRANSPORTS_TO_JUDGE:
        return is_named, False
    rate = types["relative_rate"]
    transports = (rate >= _ALIKE) | ((rate >= _LOWER) & (is_named | (types["share"] >= _MAJOR_SHARE)))
    if jobs.is_by_length:
        transports &= is_named | (types["share"] >= _MAJOR_SHARE / 3)
    behaves = transports & (is_named | ~(types["relative_length"] < 0.5))
    is_ambulance = behaves.where(
        types["arrivals"] >= _LEAST_ARRIVALS, is_named | (behaves & (types["transports"] > 1))
    )
    return is_ambulance, bool(types.loc[is_ambulance, "transports"].sum() >= _LEAST_TRANSPORTS_TO_SET)


def _as_guess(name: str, types: pd.DataFrame, is_ambulance: pd.Series, jobs: Jobs, *, is_sure: bool) -> Guess:
    keep = {name: list(types.index[is_ambulance])}
    if not is_sure:
        why = "if these are the ambulances; too few transports are recorded to be sure"
        return Guess(keep, Trust.SUGGESTED, why)
    verb, noun = ("transport", "transports")
    if jobs.is_by_length:
        verb, noun = f"last {_LONG_JOB_MIN} min or more", "such jobs"
    evidence = tuple(
        f"{'kept' if is_ambulance[row.Index] else 'left out'}: {row.Index or '(empty)'}, {row.rows:,} rows; "
        f"{row.rate:.0%} of its arrivals {verb}, {row.share:.0%} of all {noun}"
        + (f"; median job {row.minutes:.0f} min" if pd.notna(row.minutes) else "")
        for row in types.itertuples()
    )
    return Guess(keep, Trust.GUESS, "the unit types that work as ambulances, on calls of any type", evidence)


def _are_too_few(soon: _QuickDispatches, errors: int) -> bool:
    """Return whether units are clearly sent less often just after clearing than later."""
    is_rare = soon.recorded - errors < 2 * _SHARE_BESIDE_A_STATION * soon.if_free
    return bool(is_rare and pdtr(soon.recorded, soon.if_free + errors) < 10 * _BY_CHANCE)


def _count_soon(gap_s: pd.Series) -> _QuickDispatches:
    def within(window_s: tuple[int, int]) -> tuple[int, float]:
        """Return the dispatches in a window after clearing, and the seconds that units waited in it."""
        waited_s = (gap_s.clip(*window_s) - window_s[0]).sum()
        return int(gap_s.between(*window_s, inclusive="right").sum()), float(waited_s)

    (soon, soon_s), (later, later_s) = within(_SOON_S), within(_BACK_AT_BASE_S)
    return _QuickDispatches(soon, soon_s * later / max(later_s, 1))
