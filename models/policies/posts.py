"""Following a ranked list of posts: with n units available, the first n should be filled.

A post is a place for one unit, so a station may hold several. A nested compliance table is such a list too.
"""

from typing import NamedTuple

import numpy as np

from ems_features.arrays import Floats, Ints
from ems_features.compiled import hot_kernel, subkernel
from models.simulator.policy import Policy, is_allowed_move
from models.simulator.state import NOBODY, Board, Status

ANY_POST = 1000
"""As a number of choices, more than any fleet has posts."""
VACANCY_MEANING = "1 where a station has fewer units than the plan gives it, for the number on duty"
"""What the scores of `nearest_vacancy` measure."""
MISSING_POST_MEANING = "1 where the policy's list wants a unit next, for the number now available"
"""What the scores of `in_order` and `nearest_first` measure."""


class Posts(NamedTuple):
    """The parameters of the kernels that follow a ranked list of posts."""

    stations: Ints
    """[rank]"""
    wanted: Ints
    """[available units, station]"""
    choices: int
    """A free unit takes the nearest of the first `choices` missing posts."""
    longest_move_s: float
    spare_posts: int = 0
    """How many posts beyond those for the available units may also be filled, and are not vacated."""


def _posts(
    stations: Ints | Floats, station_count: int, choices: int, longest_move_s: float = 0, spare_posts: int = 0
) -> Posts:
    ranked = stations.astype(np.int64)
    wanted = units_by_level(ranked, station_count)
    return Posts(ranked, wanted, int(choices), float(longest_move_s), int(spare_posts))


def units_by_level(stations: Ints, station_count: int) -> Ints:
    """[n, station]: the units that the first n posts put there, from n = 0."""
    wanted = np.zeros((len(stations) + 1, station_count), dtype=np.int64)
    wanted[np.arange(len(stations)) + 1, stations] = 1
    return wanted.cumsum(axis=0)


def in_order(stations: Ints | Floats, station_count: int) -> Policy:
    """A free unit takes the first missing post, and no idle unit is moved."""
    posts = _posts(stations, station_count, choices=1)
    return Policy(by_missing_post, posts, posts.stations)


def nearest_first(
    stations: Ints | Floats,
    station_count: int,
    longest_move_s: float,
    choices: int = ANY_POST,
    spare_posts: int = 0,
) -> Policy:
    """A free unit takes the nearest of the first `choices` missing posts; idle ones move to the others."""
    posts = _posts(stations, station_count, choices, longest_move_s, spare_posts)
    return Policy(by_missing_post, posts, posts.stations, move_to_comply)


def nearest_vacancy(stations: Ints | Floats, station_count: int) -> Policy:
    """With n units on duty, busy or not, the first n posts are the plan. No idle unit is moved."""
    posts = _posts(stations, station_count, ANY_POST)
    return Policy(by_vacancy, posts, posts.stations)


@hot_kernel
def by_vacancy(board: Board, posts: Posts, scores: Floats) -> None:
    """Score 1 where a station has fewer units than the plan for the number on duty gives it."""
    on_duty = 0
    for unit in board.units:
        on_duty += unit.status != Status.GOING_OFF_DUTY and unit.status != Status.OFF_DUTY
    planned = posts.wanted[min(on_duty, len(posts.stations))]
    for station in range(len(scores)):
        scores[station] = board.posted[station] < planned[station]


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
    """Score 1 for the stations of the first `choices` missing posts, and 0 for the others."""
    for station in range(len(scores)):
        scores[station] = 0
    offered = 0
    for rank in range(_level(board, posts, 1 + posts.spare_posts)):
        if _is_missing(board, posts, rank):
            scores[posts.stations[rank]] = 1
            offered += 1
            if offered == posts.choices:
                return


@hot_kernel
def move_to_comply(board: Board, posts: Posts) -> tuple[int, int]:
    """Move the nearest surplus unit to the first missing post that one can reach in time; else NOBODY."""
    level, allowed = _level(board, posts, 0), _level(board, posts, posts.spare_posts)
    for rank in range(level):
        if not _is_missing(board, posts, rank):
            continue
        station, mover, to_beat_s = posts.stations[rank], NOBODY, posts.longest_move_s
        for index in range(len(board.units)):
            if is_allowed_move(board, index, station) and board.drive_s[index, station] < to_beat_s:
                origin = board.units[index].station
                if board.posted[origin] > posts.wanted[allowed, origin]:
                    mover, to_beat_s = index, board.drive_s[index, station]
        if mover != NOBODY:
            return mover, station
    return NOBODY, NOBODY
