"""What a training produces: fitted parameters, and the points of its learning curve."""

from typing import NamedTuple, TypeAlias

from ems_features.arrays import Floats

Parameters: TypeAlias = dict[str, Floats]
"""Named arrays, as the warehouse stores them."""


class Checkpoint(NamedTuple):
    """A point on a learning curve, scored on the training days."""

    episode: int
    mean_response_s: float
    on_time_share: float
