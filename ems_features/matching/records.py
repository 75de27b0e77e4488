"""The records that the matcher's kernels hand to each other. Places are in metres on a local plane."""

from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np

Record: TypeAlias = Any
"""One element of an array of records; the type of a field depends on its name."""


class Outcome(IntEnum):
    """What became of a fix."""

    MATCHED = 0
    OFF_MAP = 1
    OUTLIER = 2
    REPEATED_TIME = 3


FIX = np.dtype(
    [
        ("vehicle", "i4"),
        ("time_s", "f8"),
        ("x", "f8"),
        ("y", "f8"),
        ("speed_mps", "f4"),  # NaN if not reported
        ("heading_rad", "f4"),  # clockwise from north; NaN if not reported
        ("on_mission", "?"),
        # The rest is filled in by the matcher.
        ("outcome", "i1"),
        ("starts_trip", "?"),
        ("arc", "i4"),
        ("offset_m", "f8"),
        ("distance_m", "f4"),
        ("progress_s", "f8"),  # the expected time from the start of the trip's route to here
    ],
    align=True,
)

# A step of the Markov chain. It stands for the fixes from `first` to before `end`, all close to it.
OBSERVATION = np.dtype(
    [
        ("first", "i4"),
        ("end", "i4"),
        ("time_s", "f8"),
        ("until_s", "f8"),  # later than time_s if the vehicle stood here
        ("x", "f8"),
        ("y", "f8"),
        ("speed_mps", "f4"),
        ("heading_rad", "f4"),
        ("weight", "f4"),  # how much of its error is independent of the observation before
        ("is_stop", "?"),
        ("starts_trip", "?"),
        # The rest is filled in by decoding.
        ("outcome", "i1"),
        ("arc", "i4"),
        ("offset_m", "f8"),
        ("pace_mps", "f8"),  # of the search that reached it
    ],
    align=True,
)

# A place where the vehicle may have been. Costs are negative log likelihoods.
STATE = np.dtype(
    [
        ("observation", "i4"),
        ("arc", "i4"),
        ("offset_m", "f8"),
        ("distance_m", "f4"),
        ("emission", "f4"),
        ("cost", "f8"),  # of the best explanation of the trace that ends here
        ("previous", "i4"),  # the state before in that explanation, or -1
        ("pace_mps", "f8"),  # of the search that led here from `previous`
        ("starts_trip", "?"),  # no route leads here from `previous`
    ],
    align=True,
)

# The part of one arc that a trip drives without turning round.
LEG = np.dtype(
    [
        ("fix", "i4"),  # a fix of its trip
        ("arc", "i4"),
        ("from_m", "f8"),
        ("to_m", "f8"),
        ("progress_s", "f8"),  # at from_m
        ("entered_s", "f8"),
        ("left_s", "f8"),
        ("on_mission", "?"),
    ],
    align=True,
)
