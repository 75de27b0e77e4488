"""Replaying the test days under a policy, and summing up what happened."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Records
from models.intervals import Estimate, estimate
from models.simulator.draws import draw_calls
from models.simulator.policy import Policy
from models.simulator.simulation import Simulation, simulate
from models.simulator.state import Posting
from models.simulator.world import World

LATE_FINISH_S = 15 * 60
"""A shift that overruns by more counts as a late finish."""


@dataclass(frozen=True)
class Trial:
    """The calls that every policy meets: those of the test days, after a warm-up on the hours before."""

    world: World
    day_edges_s: Floats
    """The start of each test day, and the end of the last."""
    replications: int
    seed: int

    @cached_property
    def draws(self) -> list[Records]:
        """The calls of each replication."""
        start_s, end_s = self.day_edges_s[[0, -1]]
        sites = self.world.sites_between(start_s - self.world.rules.warm_up_s, end_s)
        streams = np.random.default_rng([self.seed, *b"trial"]).spawn(self.replications)
        replications = [draw_calls(self.world, sites, rng) for rng in streams]
        for calls in replications:
            calls["is_scored"] = calls["received_s"] >= start_s
        return replications

    def with_world(self, **changes: Any) -> Self:
        """A copy with those fields of its world replaced."""
        return replace(self, world=replace(self.world, **changes))

    def play(self, policy: Policy) -> list[Simulation]:
        """The finished simulation of each replication under the policy."""
        return [simulate(self.world, calls, policy, logs_postings=True) for calls in self.draws]

    def run(self, policy: Policy) -> pd.DataFrame:
        """Simulate the policy, and return its `test_calls`."""
        return self.test_calls(self.play(policy))

    def test_calls(self, finished: Sequence[Simulation]) -> pd.DataFrame:
        """A row for each test-day call in each replication, in the same order whatever the policy.

        The columns are the fields of `OUTCOME`, and `replication`, `site`, `day`, `received_s`, `response_s`,
        `is_on_time` and `floor_s`.
        """
        frames = [self._calls_of(run).assign(replication=number) for number, run in enumerate(finished)]
        return pd.concat(frames, ignore_index=True)

    def test_shifts(self, finished: Sequence[Simulation]) -> pd.DataFrame:
        """The shifts that fall at least partly on the test days, with the fields of `SHIFT`."""
        frames = [
            pd.DataFrame(run.state.shifts).assign(replication=number) for number, run in enumerate(finished)
        ]
        shifts = pd.concat(frames, ignore_index=True)
        return shifts[(shifts["end_s"] > self.day_edges_s[0]) & (shifts["start_s"] < self.day_edges_s[-1])]

    def test_moves(self, finished: Simulation) -> pd.DataFrame:
        """A 'start' for each unit, then the postings since, with the fields of `POSTING` and named kinds."""
        start_s, log = self.day_edges_s[0], pd.DataFrame(finished.postings)
        log["kind"] = np.array([kind.name.lower() for kind in Posting])[log["kind"]]
        is_earlier = log["decided_s"] < start_s
        starts = _starts(finished, log[is_earlier], start_s)
        return pd.concat([starts, log[~is_earlier]], ignore_index=True)

    def _calls_of(self, simulation: Simulation) -> pd.DataFrame:
        calls = simulation.state.calls
        frame = pd.DataFrame(simulation.state.outcomes).assign(
            site=calls["site"],
            day=np.searchsorted(self.day_edges_s, calls["received_s"], side="right") - 1,
            received_s=calls["received_s"],
            response_s=simulation.response_s,
            is_on_time=simulation.is_on_time,
            floor_s=floor_s(simulation.world, calls),
        )
        return frame[calls["is_scored"]].sort_values(["received_s", "site"])


def _starts(finished: Simulation, earlier: pd.DataFrame, start_s: float) -> pd.DataFrame:
    """Each unit's latest station. It has no `arrives_s` if it is on a call or off duty at the start."""
    homes, outcomes = finished.board.units["home"], finished.state.outcomes
    first_kind = "sign_off" if finished.world.fleet.roster else "start"
    first = pd.DataFrame(
        {"unit": range(len(homes)), "kind": first_kind, "station": homes, "arrives_s": start_s}
    )
    latest = pd.concat([first, earlier]).drop_duplicates("unit", keep="last").sort_values("unit")
    busy = outcomes["unit"][(outcomes["dispatched_s"] < start_s) & (outcomes["available_s"] >= start_s)]
    is_away = latest["unit"].isin(busy) | (latest["kind"] == "sign_off")
    arrives_s = latest["arrives_s"].clip(lower=start_s).mask(is_away)
    return latest.assign(kind="start", decided_s=start_s, arrives_s=arrives_s)


def floor_s(world: World, calls: Records) -> Floats:
    """Each call's response if its nearest station always had a unit."""
    drives_s = world.sites.to_site_s[world.period_at(calls["ready_s"]), calls["site"], : world.station_count]
    delays_s = calls["ready_s"] - calls["received_s"] + calls["turnout_s"]
    expected_s = (
        calls["drive_fixed_s"] + drives_s[:, world.fleet.capacity > 0].min(axis=1) * calls["drive_factor"]
    )
    return np.asarray(delays_s + expected_s * calls["drive_noise"])


def summarise(calls: pd.DataFrame) -> dict[str, Estimate]:
    """A policy's headline figures, from `response_s`, `is_on_time`, `moves` and `day` in all replications."""
    day, response_s = calls["day"].to_numpy(), calls["response_s"].to_numpy()
    return {
        "mean_response_s": estimate(response_s, day).clipped(0),
        "p90_response_s": estimate(response_s, day, lambda part: float(np.quantile(part, 0.9))).clipped(0),
        "on_time_share": estimate(calls["is_on_time"].to_numpy(dtype=float), day).clipped(0, 1),
        "moves_per_call": _moves_per_call(calls),
    }


def _moves_per_call(calls: pd.DataFrame) -> Estimate:
    return estimate(calls["moves"].to_numpy(dtype=float), calls["day"].to_numpy()).clipped(0)


def workload(calls: pd.DataFrame, on_duty_s: float, late_finish_s: pd.Series) -> dict[str, float | Estimate]:
    """What a policy asks of the fleet, and the floor. Each argument covers all replications."""
    late_s = late_finish_s.dropna()
    return {
        "moves_per_call": _moves_per_call(calls),
        "floor_response_s": calls["floor_s"].mean(),
        "utilisation": calls["busy_s"].sum() / on_duty_s,
        "driven_per_call_km": calls["driven_m"].mean() / 1000,
        "late_finish_share": (late_s > LATE_FINISH_S).mean() if len(late_s) else np.nan,
        "mean_late_finish_s": late_s.mean(),
    }


def compare(calls: pd.DataFrame, reference: pd.DataFrame) -> dict[str, Estimate]:
    """The change in response from a reference, paired by call. Both must list the same calls in order."""

    def change(column: str) -> Estimate:
        difference = calls[column].to_numpy(dtype=float) - reference[column].to_numpy(dtype=float)
        return estimate(difference, calls["day"].to_numpy())

    return {
        "mean_response_change_s": change("response_s"),
        "on_time_share_change": change("is_on_time").clipped(-1, 1),
    }
