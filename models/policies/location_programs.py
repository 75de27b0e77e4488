"""The integer programs that place a fleet: MCLP, MEXCLP and ERTM. Each returns the units per station.

MEXCLP and ERTM both minimise Σ weight · q^N over sets of stations, where N counts the units in a set and
q^N is the chance that all of them are busy. For MEXCLP a set is the stations that cover a zone. For ERTM it
is a zone's r nearest stations, weighted by the further drive from the next one. That is far smaller than the
published form of ERTM, with its variable for every zone, station and rank.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ems_features.arrays import Bools, Floats, Ints

_RELATIVE_GAP = 1e-4
_CUT_GROUPS = 200


def maximal_covering(covers: Bools, demand: Floats, fleet_size: int) -> Ints:
    """Cover the most demand, with the fewest stations that do so. `covers` is [zone, station]."""
    sets, weights = _merged(covers, demand)
    set_count, station_count = sets.shape
    if not set_count:
        return np.zeros(station_count, dtype=np.int64)
    # Too small a price for any number of stations to outweigh one zone.
    price = np.full(station_count, 0.5 / station_count)
    is_station = np.r_[np.ones(station_count), np.zeros(set_count)]
    solution = _solve(
        np.r_[price, -weights / weights.min()],
        [
            LinearConstraint(
                sparse.hstack([sparse.csr_array(sets * 1.0), -sparse.eye_array(set_count)]), lb=0
            ),
            LinearConstraint(is_station, ub=fleet_size),
        ],
        integrality=is_station,
        upper=1,
        gap=0,
    )
    return np.round(solution[:station_count]).astype(np.int64)


def expected_covering(covers: Bools, demand: Floats, fleet_size: int, busy: float, capacity: Ints) -> Ints:
    """Daskin's MEXCLP: the most demand expected to have a free unit within reach."""
    return _least_expected_loss(*covering_sets(covers, demand), fleet_size, busy, capacity)


def expected_response(drive_s: Floats, demand: Floats, fleet_size: int, busy: float, capacity: Ints) -> Ints:
    """ERTM: the least expected drive. A call that finds all busy counts as from the farthest station."""
    return _least_expected_loss(*nearest_sets(drive_s, demand), fleet_size, busy, capacity)


def nested_posts(
    sets: Bools,
    weights: Floats,
    fleet_size: int,
    busy: float,
    capacity: Ints,
    *,
    usual_level: int,
    exactly: bool = True,
) -> Ints:
    """Stations in an order whose first n are the plan for n units.

    The plan for `usual_level` units is the program's optimum, or a local one unless `exactly`. Each other is
    the best that differs by one unit from its neighbour on that side.
    """
    if not len(sets):
        sets, weights = np.ones((1, len(capacity)), dtype=bool), np.ones(1)
    loss = _Loss(sets, weights, busy)
    usual = (
        _least_expected_loss(sets, weights, usual_level, busy, capacity)
        if exactly
        else loss.local_optimum(usual_level, capacity)
    )
    more, posts = usual.copy(), np.zeros(fleet_size, dtype=np.int64)
    posts[:usual_level] = most_useful_first(sets, weights, usual, busy)
    for rank in range(usual_level, fleet_size):
        posts[rank] = loss.best_addition(more, capacity)
        more[posts[rank]] += 1
    return posts


def most_useful_first(sets: Bools, weights: Floats, units: Ints, busy: float) -> Ints:
    """A plan's posts, ranked by repeatedly closing the one that would be missed least."""
    if not len(sets):
        return np.repeat(np.arange(len(units)), units)
    loss, fewer, posts = _Loss(sets, weights, busy), units.copy(), np.zeros(units.sum(), dtype=np.int64)
    for rank in reversed(range(len(posts))):
        posts[rank] = loss.best_removal(fewer)
        fewer[posts[rank]] -= 1
    return posts


def move_effects(sets: Bools, weights: Floats, units: Ints, busy: float) -> Floats:
    """[from, to]: the change in a plan's loss if one of its units moves. Rows with no unit mean nothing."""
    members = sets.astype(float)
    at_stake = weights * busy ** (members @ units)
    alone, both = at_stake @ members, members.T @ (at_stake[:, None] * members)
    return np.asarray((1 / busy - 1) * (alone[:, None] - both) - (1 - busy) * (alone - both))


def covering_sets(covers: Bools, demand: Floats) -> tuple[Bools, Floats]:
    """MEXCLP's sets of stations, and their weights."""
    return _merged(covers, demand)


def nearest_sets(drive_s: Floats, demand: Floats) -> tuple[Bools, Floats]:
    """ERTM's sets of stations, and their weights."""
    station_count = drive_s.shape[1]
    rank = np.argsort(np.argsort(drive_s, axis=1, kind="stable"), axis=1)
    nearest = rank[:, None, :] <= np.arange(station_count - 1)[:, None]
    further_s = np.diff(np.sort(drive_s, axis=1), axis=1)
    return _merged(nearest.reshape(-1, station_count), (demand[:, None] * further_s).ravel())


def _merged(sets: Bools, weights: Floats) -> tuple[Bools, Floats]:
    """Equal sets become one, and those that no plan can affect are dropped."""
    matters = sets.any(axis=1) & (weights > 0)
    packed, which = np.unique(np.packbits(sets[matters], axis=1), axis=0, return_inverse=True)
    distinct = np.unpackbits(packed, axis=1, count=sets.shape[1]).astype(bool)
    return distinct, np.bincount(which.ravel(), weights[matters]).astype(float)


def _least_expected_loss(sets: Bools, weights: Floats, fleet_size: int, busy: float, capacity: Ints) -> Ints:
    """Solve by outer approximation.

    q^N lies above the line through its values at any two neighbouring whole numbers. Each round adds those
    lines at the last solution and solves again, until the program's bound meets the best plan found.
    """
    station_count = sets.shape[1]
    if not len(sets):
        in_turn = np.nonzero(np.arange(fleet_size)[:, None] < capacity)[1]
        return np.bincount(in_turn[:fleet_size], minlength=station_count)
    loss = _Loss(sets, weights, busy)
    best = loss.local_optimum(fleet_size, capacity)
    # In units of the best loss, so that the solver's absolute tolerances are relative ones.
    loss = _Loss(sets, weights * 1e3 / max(loss.of(best), weights.sum() * 1e-6), busy)
    is_station = np.r_[np.ones(station_count), np.zeros(loss.group_count)]
    upper = np.r_[capacity, np.full(loss.group_count, np.inf)]
    constraints = [LinearConstraint(is_station, fleet_size, fleet_size), *loss.cuts(best)]
    for integrality in (0 * is_station, is_station):
        while True:
            solution = _solve(1 - is_station, constraints, integrality=integrality, upper=upper)
            units, bound = solution[:station_count], solution[station_count:].sum()
            if integrality.any():
                units = np.round(units)
                best = min(best, units.astype(np.int64), key=loss.of)
            if min(loss.of(units), loss.of(best)) - bound <= 2 * _RELATIVE_GAP * 1e3:
                break
            constraints += loss.cuts(units)
    return best


class _Loss:
    """Σ weight · q^N, straight between whole N. Sets share a variable of the program in groups."""

    def __init__(self, sets: Bools, weights: Floats, busy: float) -> None:
        self._sets = sparse.csr_array(sets.astype(float))
        self._weights, self._busy = weights, busy
        # The sets are sorted, so neighbours share most of their stations.
        importance = np.cumsum(weights * busy ** (sets.sum(axis=1) / 2))
        group = np.unique((importance / importance[-1] * _CUT_GROUPS).astype(int), return_inverse=True)[1]
        self.group_count = int(group.max()) + 1
        self._grouping = sparse.csr_array((weights, (group, np.arange(len(weights)))))

    def of(self, units: Ints | Floats) -> float:
        count = self._sets @ units
        intercept, slope = self._lines(np.floor(count))
        return float(self._weights @ (intercept + slope * count))

    def cuts(self, units: Ints | Floats) -> list[LinearConstraint]:
        count = self._sets @ units
        cuts = []
        for lower in (np.floor(count + 1e-6), np.maximum(np.ceil(count - 1e-6) - 1, 0)):
            intercept, slope = self._lines(lower)
            gradient = self._grouping @ sparse.diags_array(slope) @ self._sets
            rows = sparse.hstack([-gradient, sparse.eye_array(self.group_count)])
            cuts.append(LinearConstraint(rows, lb=self._grouping @ intercept))
        return cuts

    def local_optimum(self, fleet_size: int, capacity: Ints) -> Ints:
        """Add units greedily, then move single units while that helps: a close first guess."""
        units = np.zeros(self._sets.shape[1], dtype=np.int64)
        for _ in range(fleet_size):
            units[self.best_addition(units, capacity)] += 1
        while True:
            before = self.of(units)
            for station in np.flatnonzero(units):
                units[station] -= 1
                units[self.best_addition(units, capacity)] += 1
            if self.of(units) >= before * (1 - 1e-9):
                return units

    def best_addition(self, units: Ints, capacity: Ints) -> int:
        return int(np.argmax(np.where(units < capacity, self._at_stake(units), -1)))

    def best_removal(self, units: Ints) -> int:
        return int(np.argmin(np.where(units > 0, self._at_stake(units), np.inf)))

    def _at_stake(self, units: Ints) -> Floats:
        """[station]: the loss in its sets. One unit more or fewer there changes that by a fixed factor."""
        return np.asarray((self._weights * self._busy ** (self._sets @ units)) @ self._sets)

    def _lines(self, lower: Floats) -> tuple[Floats, Floats]:
        slope = -(1 - self._busy) * self._busy**lower
        return self._busy**lower - slope * lower, slope


def _solve(
    costs: Floats,
    constraints: list[LinearConstraint],
    *,
    integrality: Floats,
    upper: Floats | float,
    gap: float = _RELATIVE_GAP,
) -> Floats:
    result = milp(
        costs,
        constraints=constraints,
        integrality=integrality,
        bounds=Bounds(0, upper),
        options={"mip_rel_gap": gap},
    )
    if not result.success:
        raise RuntimeError(f"The location program was not solved: {result.message}")
    return np.asarray(result.x)
