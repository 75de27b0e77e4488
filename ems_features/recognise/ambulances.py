"""Which units are ambulances, told by what they do: they take patients to hospital, on long jobs."""

import re
from typing import NamedTuple

import pandas as pd
from scipy.special import bdtr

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


class Jobs(NamedTuple):
    """Unit rows as `has_arrived`, `has_transported` and `minutes` from dispatch to clearing."""

    rows: pd.DataFrame
    is_by_length: bool
    """No transport is recorded, so a long job stands for one."""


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


class UnitKinds(NamedTuple):
    """Unit ids. A unit with too few jobs to tell is in neither."""

    ambulances: pd.Index
    others: pd.Index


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
