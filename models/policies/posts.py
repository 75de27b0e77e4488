"""Following a ranked list of posts: with n units available, the first n should be filled.

A post is a place for one unit, so a station may hold several. A nested compliance table is such a list too.
"""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import hot_kernel, subkernel
from models.simulator.policy import Policy, is_allowed_move
from models.simulator.state import NOBODY, Board


class Posts(NamedTuple):
    stations: Ints
    """[rank]"""
    wanted: Ints
    """[available units, station]"""
    fills_in_order: bool
    """Otherwise a free unit takes the nearest missing post."""
    longest_move_s: float


def units_by_level(stations: Ints, station_count: int) -> Ints:
    """[n, station]: the units that the first n posts put there, from n = 0."""
    wanted = np.zeros((len(stations) + 1, station_count), dtype=np.int64)
    wanted[np.arange(len(stations)) + 1, stations] = 1
    return wanted.cumsum(axis=0)


def in_order(stations: Ints | Floats, station_count: int) -> Policy:
    """A free unit takes the first missing post, and no idle unit is moved."""
    ranked = stations.astype(np.int64)
    return Policy(by_missing_post, Posts(ranked, units_by_level(ranked, station_count), True, 0.0), ranked)


def nearest_first(stations: Ints | Floats, station_count: int, longest_move_s: float) -> Policy:
    """A free unit takes the nearest missing post, and idle ones are moved to the others."""
    ranked = stations.astype(np.int64)
    posts = Posts(ranked, units_by_level(ranked, station_count), False, float(longest_move_s))
    return Policy(by_missing_post, posts, ranked, move_to_comply)


@subkernel
def _level(board: Board, posts: Posts, joining: int) -> int:
    available = joining
    for units in board.posted:
        available += units
    return min(available, len(posts.stations))


@subkernel
def _is_missing(board: Board, posts: Posts, rank: int) -> bool:
    station = posts.stations[rank]
    return bool(board.posted[station] < posts.wanted[rank + 1, station])


@hot_kernel
def by_missing_post(board: Board, posts: Posts, scores: Floats) -> None:
    for station in range(len(scores)):
        scores[station] = 0
    for rank in range(_level(board, posts, 1)):
        if _is_missing(board, posts, rank):
            scores[posts.stations[rank]] = 1
            if posts.fills_in_order:
                return


@hot_kernel
def move_to_comply(board: Board, posts: Posts) -> tuple[int, int]:
    """The first missing post that a surplus unit can reach in time gets the nearest such unit."""
    level = _level(board, posts, 0)
    for rank in range(level):
        if not _is_missing(board, posts, rank):
            continue
        station, mover, to_beat_s = posts.stations[rank], NOBODY, posts.longest_move_s
        for index in range(len(board.units)):
            if is_allowed_move(board, index, station) and board.drive_s[index, station] < to_beat_s:
                origin = board.units[index].station
                if board.posted[origin] > posts.wanted[level, origin]:
                    mover, to_beat_s = index, board.drive_s[index, station]
        if mover != NOBODY:
            return mover, station
    return NOBODY, NOBODY
