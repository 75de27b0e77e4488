"""What lies ahead of and behind each segment for a driver who keeps straight on. No labels are used."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ems_features.arrays import Bools, Floats, Ints
from ems_features.road_features import count_arms

NO_SEGMENT = -1
_MAX_TURN_DEG = 35
_WALK_SEGMENTS = 12


class Walk(NamedTuple):
    """A row per segment, and a column per step straight on from it in one direction."""

    segment: Ints
    """NO_SEGMENT once the street has ended."""
    distance_m: Floats
    """From the middle of the row's segment to the middle of this one."""
    junctions: Floats
    """Features of the junctions in that direction, a column each."""


class Streets(NamedTuple):
    """The road graph as seen from each segment."""

    ahead: Walk
    behind: Walk
    street: Ints
    """Equal for the segments of one class that continue each other, in either direction."""


def trace_streets(segments: pd.DataFrame) -> Streets:
    """Follow every segment straight on, forwards and backwards."""
    columns = ["segment_id", "from_node", "to_node", "start_heading_deg", "end_heading_deg"]
    ends = pd.DataFrame(segments[columns])
    turns = ends.merge(ends, left_on="to_node", right_on="from_node", suffixes=("", "_next"))
    turns["turn_deg"] = ((turns["start_heading_deg_next"] - turns["end_heading_deg"] + 180) % 360 - 180).abs()
    straight = turns[turns["turn_deg"] <= _MAX_TURN_DEG].sort_values("turn_deg", kind="stable")
    following = _straightest(straight, "segment_id", "segment_id_next", len(segments))
    preceding = _straightest(straight, "segment_id_next", "segment_id", len(segments))
    return Streets(
        _walk(segments, following, "to_node"),
        _walk(segments, preceding, "from_node"),
        _number_streets(segments, following),
    )


def _straightest(turns: pd.DataFrame, source: str, target: str, count: int) -> Ints:
    best = turns.drop_duplicates(source)
    step = np.full(count, NO_SEGMENT)
    step[best[source].to_numpy()] = best[target].to_numpy()
    return step


def _walk(segments: pd.DataFrame, step: Ints, node_column: str) -> Walk:
    path = [np.arange(len(segments))]
    for _ in range(_WALK_SEGMENTS):
        path.append(np.where(path[-1] == NO_SEGMENT, NO_SEGMENT, step[path[-1]]))
    segment = np.column_stack(path)
    exists = segment != NO_SEGMENT
    length_m = segments["length_m"].to_numpy()[segment] * exists
    to_end_m = length_m.cumsum(axis=1) - length_m[:, :1] / 2

    arms = count_arms(segments)[segments[node_column].to_numpy()]
    usual_kmh = segments["class_speed_kmh"].to_numpy()
    crossing_kmh = _fastest_crossing_kmh(segments, step, node_column)

    def clear_run_m(is_obstacle: Bools) -> Floats:
        return np.asarray(np.where(is_obstacle & exists, to_end_m, to_end_m[:, -1:]).min(axis=1))

    junctions = [
        arms,
        crossing_kmh,
        np.where(exists[:, 1], usual_kmh[segment[:, 1]], 0),
        to_end_m[:, -1],
        clear_run_m(arms[segment] >= 3),
        clear_run_m(arms[segment] >= 4),
        clear_run_m(crossing_kmh[segment] >= usual_kmh[:, None]),  # where it may have to give way
    ]
    return Walk(segment[:, 1:], (to_end_m - length_m / 2)[:, 1:], np.column_stack(junctions))


def _fastest_crossing_kmh(segments: pd.DataFrame, step: Ints, node_column: str) -> Floats:
    """Return the usual speed of the fastest other street at that end of each segment, or 0."""
    own = segments["segment_id"].to_numpy()
    stretch = np.minimum(own, segments["opposite_segment_id"].fillna(len(own)).to_numpy(dtype=np.int64))
    arms = pd.DataFrame(
        {
            "node": np.concatenate([segments["from_node"], segments["to_node"]]),
            "arm": np.tile(stretch, 2),
            "usual_kmh": np.tile(segments["class_speed_kmh"], 2),
        }
    ).drop_duplicates(["node", "arm"])
    met = pd.DataFrame({"node": segments[node_column].to_numpy(), "segment": own}).merge(arms)
    segment, arm = met["segment"].to_numpy(), met["arm"].to_numpy()
    onward = np.where(step == NO_SEGMENT, NO_SEGMENT, stretch[step])
    crosses = (arm != stretch[segment]) & (arm != onward[segment])
    fastest_kmh = np.zeros(len(own))
    np.maximum.at(fastest_kmh, segment[crosses], met["usual_kmh"].to_numpy()[crosses])
    return fastest_kmh


def _number_streets(segments: pd.DataFrame, following: Ints) -> Ints:
    own, road_class = np.arange(len(segments)), pd.factorize(segments["road_class"])[0]
    onward = np.where((following != NO_SEGMENT) & (road_class[following] == road_class), following, own)
    opposite = segments["opposite_segment_id"].fillna(segments["segment_id"]).to_numpy(dtype=np.int64)
    pairs = (np.tile(own, 2), np.concatenate([onward, opposite]))
    links = coo_array((np.ones(2 * len(own)), pairs), shape=(len(own), len(own)))
    return np.asarray(connected_components(links, directed=False)[1])
