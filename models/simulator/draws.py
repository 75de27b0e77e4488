"""Drawing a replication's randomness beforehand, per call, so that policies share common random numbers."""

import numpy as np

from ems_features.arrays import Floats, Ints, Records
from models.simulator.drives import log_normal
from models.simulator.service_times import CORE_QUANTITIES, FURTHER_QUANTITIES
from models.simulator.state import CALL, NOBODY
from models.simulator.world import World


def draw_calls(
    world: World, sites: Ints, rng: np.random.Generator, received_s: Floats | None = None
) -> Records:
    """The calls at those sites with their durations, in the order in which they are ready for dispatch.

    They come at their real times, unless `received_s` gives others.
    """
    rank, times, drives = world.priority_rank[sites], world.service_times, world.drives
    drawn = {quantity: times.draw(quantity, rank, rng) for quantity in CORE_QUANTITIES}
    calls = np.zeros(len(sites), dtype=CALL)
    calls["uniform_draw"] = rng.random(len(sites))
    # A stream of their own, so that switching one of these on leaves the draws above alone.
    further = rng.spawn(1)[0]
    drawn |= {quantity: times.draw(quantity, rank, further) for quantity in FURTHER_QUANTITIES}
    calls["site"], calls["priority_rank"], calls["is_scored"] = sites, rank, True
    calls["received_s"] = world.received_s[sites] if received_s is None else received_s
    calls["ready_s"] = (
        calls["received_s"]
        + drawn["dispatch_delay_s"] * times.delay_factors[world.block_at(calls["received_s"])]
    )
    for name in ("turnout_s", "turnout_on_road_s", "handover_s", "second_unit_s"):
        calls[name] = drawn[name]
    calls["drive_factor"], calls["drive_fixed_s"] = drives.factor[rank], drives.fixed_s[rank]
    calls["drive_noise"] = drives.noise[rank, further.integers(drives.noise.shape[1], size=len(sites))]
    calls["transport_noise"] = log_normal(further.standard_normal(len(sites)), drives.transport.noise_sd)
    calls["break_draw"], calls["hospital"] = further.random(len(sites)), NOBODY
    has_patient = drawn["cancelled_share"] == 0
    calls["is_transported"] = (drawn["transport_share"] > 0) & has_patient & world.has_hospitals
    calls["scene_s"] = has_patient * np.where(
        calls["is_transported"], drawn["scene_before_transport_s"], drawn["scene_without_transport_s"]
    )
    if choice := world.hospital_choice:
        hospital = choice.draw(world.to_hospitals_s(sites), further.random(len(sites)))
        calls["hospital"] = world.station_count + hospital
        calls["handover_s"] *= choice.handover_factor[hospital]
    calls["handover_s"] = np.maximum(calls["handover_s"] + times.extra_handover_s, 0)
    return calls[np.argsort(calls["ready_s"], kind="stable")]
