"""All the randomness of a replication, drawn per call beforehand so that all policies meet the same calls."""

import numpy as np

from ems_features.arrays import Floats, Ints, Records
from models.simulator.rules import Duration
from models.simulator.state import CALL
from models.simulator.world import World


def draw_calls(world: World, sites: Ints, rng: np.random.Generator) -> Records:
    """The calls at those sites with their durations, in the order in which they are ready for dispatch."""
    rules, count = world.rules, len(sites)
    calls = np.zeros(count, dtype=CALL)
    calls["site"] = sites
    calls["received_s"] = world.received_s[sites]
    calls["ready_s"] = calls["received_s"] + _draw(rules.dispatch_delay_s, count, rng)
    calls["turnout_s"] = _draw(rules.turnout_s, count, rng)
    calls["scene_s"] = _draw(rules.scene_s, count, rng)
    calls["handover_s"] = _draw(rules.handover_s, count, rng)
    calls["is_transported"] = (rng.random(count) < rules.transport_share) & world.has_hospitals
    calls["luck"] = rng.random(count)
    return calls[np.argsort(calls["ready_s"], kind="stable")]


def _draw(duration: Duration, count: int, rng: np.random.Generator) -> Floats:
    # Drawn even for a fixed duration, so that changing one rule leaves the draws for the others alone.
    normal = rng.standard_normal(count)
    variance = np.log1p((duration.sd / duration.mean) ** 2) if duration.mean else 0.0
    return np.asarray(duration.mean * np.exp(np.sqrt(variance) * normal - variance / 2))
