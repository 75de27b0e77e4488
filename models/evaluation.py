"""Replaying the test days under a policy, and summing up what happened."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints, Records
from models.intervals import Estimate, estimate
from models.simulator.draws import draw_calls
from models.simulator.policy import Policy
from models.simulator.simulation import Simulation, simulate
from models.simulator.world import World


@dataclass(frozen=True)
class Trial:
    """The calls that every policy meets: those of the test days, after a warm-up on the hours before."""

    world: World
    start_s: float
    end_s: float
    warm_up_s: float
    replications: int
    seed: int

    @cached_property
    def draws(self) -> list[Records]:
        """The calls of each replication."""
        sites = self.world.sites_between(self.start_s - self.warm_up_s, self.end_s)
        streams = np.random.default_rng([self.seed, *b"trial"]).spawn(self.replications)
        return [draw_calls(self.world, sites, rng) for rng in streams]

    def run(self, policy: Policy) -> pd.DataFrame:
        """A row for each test-day call in each replication, in the order of their receipt."""
        return self.run_with(lambda calls: simulate(self.world, calls, policy))

    def run_with(self, play: Callable[[Records], Simulation]) -> pd.DataFrame:
        """As `run`, for a function that plays a replication's calls to their end."""
        return pd.concat(
            [
                self._test_calls(play(calls)).assign(replication=number)
                for number, calls in enumerate(self.draws)
            ],
            ignore_index=True,
        )

    def _test_calls(self, simulation: Simulation) -> pd.DataFrame:
        calls = simulation.state.calls
        frame = pd.DataFrame(simulation.state.outcomes).assign(
            site=calls["site"], received_s=calls["received_s"], response_s=simulation.response_s
        )
        return frame[frame["received_s"] >= self.start_s].sort_values("site")


def summarise(response_s: Floats, moves: Ints, day: Ints, *, target_s: float) -> dict[str, Estimate]:
    """A policy's headline figures, from the calls of all its replications."""
    return {
        "mean_response_s": estimate(response_s, day).clipped(0),
        "p90_response_s": estimate(response_s, day, lambda part: float(np.quantile(part, 0.9))).clipped(0),
        "on_time_share": estimate((response_s <= target_s).astype(float), day).clipped(0, 1),
        "moves_per_call": estimate(moves.astype(float), day).clipped(0),
    }


def compare(response_s: Floats, reference_s: Floats, day: Ints, *, target_s: float) -> dict[str, Estimate]:
    """The change from a reference that met the same calls. Pairing takes the luck of the days out of it."""
    on_time_change = (response_s <= target_s).astype(float) - (reference_s <= target_s)
    return {
        "mean_response_change_s": estimate(response_s - reference_s, day),
        "on_time_share_change": estimate(on_time_change, day).clipped(-1, 1),
    }
