"""All the randomness of a replication, drawn per call beforehand so that all policies meet the same calls."""

import numpy as np

from ems_features.arrays import Floats, Ints, Records
from models.simulator.state import CALL
from models.simulator.world import World


def draw_calls(
    world: World, sites: Ints, rng: np.random.Generator, received_s: Floats | None = None
) -> Records:
    """The calls at those sites with their durations, in the order in which they are ready for dispatch.

    They come at their real times, unless `received_s` gives others.
    """
    rank = world.priority_rank[sites]
    drawn = {
        quantity: world.service_times.draw(quantity, rank, rng) for quantity in world.service_times.spreads
    }
    calls = np.zeros(len(sites), dtype=CALL)
    calls["site"], calls["priority_rank"], calls["is_scored"] = sites, rank, True
    calls["received_s"] = world.received_s[sites] if received_s is None else received_s
    calls["ready_s"] = calls["received_s"] + drawn["dispatch_delay_s"]
    calls["turnout_s"], calls["handover_s"] = drawn["turnout_s"], drawn["handover_s"]
    calls["drive_factor"] = world.drive_factor[rank]
    calls["is_transported"] = (drawn["transport_share"] > 0) & world.has_hospitals
    calls["scene_s"] = np.where(
        calls["is_transported"], drawn["scene_before_transport_s"], drawn["scene_without_transport_s"]
    )
    calls["luck"] = rng.random(len(sites))
    return calls[np.argsort(calls["ready_s"], kind="stable")]
