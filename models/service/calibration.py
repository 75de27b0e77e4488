"""Fitting the service to the training days' records, with the other accounts that those records allow.

The slopes come from drives with a known start, and the roster from the units' jobs. The rest is found by
replaying the days: the fixed time and the noise, the time lost to breaks, and where free units wait.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from ems_features.cores import usable_cores
from ems_features.local_time import instants_after, wall_clock
from models.service.fitted import FleetLayout, RecordedFleet, ServiceFit, posts_in_order
from models.service.known_starts import KnownStarts
from models.service.records import UnitRecords, units_on_jobs
from models.service.replays import Recorded, Replayed, with_preference
from models.service.slopes import Slopes
from models.service.usual_week import relative_margin, weekly_units
from models.simulator.fleet import Practice
from models.simulator.service_times import LEAST_RECORDS
from models.simulator.state import NEVER
from models.simulator.world import World

UNAVAILABLE_SHARES = np.array([0, 0.04, 0.08, 0.12, 0.17, 0.23, 0.3])
PRIOR_UNAVAILABLE, PRIOR_UNAVAILABLE_SD = 0.08, 0.08
ASSUMED_UTILISATION = 0.45
"""Of the fleet that drives are fitted under, where neither the records nor the config show today's."""

_END = 1.96
# How much the drive counts against a post, in usual drives to a call; the first is not at all.
_DRIVE_SCALES = (np.inf, 4.0, 1.5)
# The shares of the calls at which those with few units free are parted from those with more.
_FREE_UNIT_QUANTILES = (0.05, 0.15, 0.35, 0.65)
# No simulated mean is trusted to be nearer than this share, however many calls there are.
_MODEL_ERROR = 0.02


class Calibration(NamedTuple):
    fit: ServiceFit
    variations: dict[str, ServiceFit]
    """By a name such as 'slope low', whose first word is the input that was moved."""
    by_priority: pd.DataFrame
    """The columns of `drive_calibration`, but for `priority`."""
    fleet_words: str
    """The fleet that the days were replayed with."""


@dataclass(frozen=True)
class Calibrator:
    """`world` holds the training calls alone, and already has its transports and choice of hospital."""

    world: World
    layout: FleetLayout
    records: UnitRecords
    starts: KnownStarts
    slopes: Slopes | None
    """None leaves drives as routed, and fits the fleet alone."""
    recorded: Recorded
    response_s: Floats
    """[training call]"""

    def run(self) -> Calibration:
        start = self._first_world()
        if self.slopes is None:
            return Calibration(self._as_fit(start), {}, pd.DataFrame(), self._fleet_words(start))
        with ThreadPoolExecutor(usable_cores()) as pool:
            world, others = self._fit_fleet(self._matched(start), pool)
            world = self._matched(world)
            for name, deviations in (("slope low", -_END), ("slope high", _END)):
                others[name] = self._with_factor(world, self.slopes.at(deviations))
            varied = dict(zip(others, pool.map(self._matched, others.values()), strict=True))
        fits = {name: self._as_fit(one, self._roster_scale(name)) for name, one in varied.items()}
        return Calibration(self._as_fit(world), fits, self._table(world, varied), self._fleet_words(world))

    @cached_property
    def _weekly_units(self) -> Floats:
        duty, bases = self.records.duty, self.starts.bases
        assert duty
        if bases is None:
            return weekly_units(duty, np.zeros(len(duty.unit_ids), dtype=np.int64), 1)
        return weekly_units(duty, bases, self.world.station_count)

    @cached_property
    def _first_weights(self) -> Floats:
        """By the square root of the calls nearest to each station, which keeps mean drives short."""
        world, is_open = self.world, self.world.fleet.capacity > 0
        from_station_s = world.sites.to_site_s[:, : len(world.received_s), : world.station_count].mean(axis=0)
        calls = np.bincount(
            np.where(is_open, from_station_s, np.inf).argmin(axis=1), None, world.station_count
        )
        return np.asarray(np.sqrt(calls / calls.mean() + 0.05))

    def _first_world(self) -> World:
        """Whatever fleet sizes are listed for evaluation, they play no part."""
        world, settings = self.world, self.layout.settings
        if self.slopes:
            world = self._with_factor(world, self.slopes.factor)
        if self.records.duty:
            practice = Practice(self._first_weights if self.starts.bases is None else None)
            share = world.rules.unavailable_share
            share = PRIOR_UNAVAILABLE * bool(self.slopes) if share is None else share
            return _with_unavailable(self._with_roster(world, practice), share)
        if settings.shifts or settings.current_plan:
            return world
        plan = np.bincount(self._assumed_homes(), None, world.station_count)
        fleet = replace(world.fleet, current_plan=plan, practice=Practice(self._first_weights))
        return replace(world, fleet=fleet)

    def _assumed_homes(self) -> Ints:
        world, mean = self.world, self.world.service_times.mean
        transported = mean("transport_share") * world.has_hospitals
        job_s = np.nanmean(self.response_s) + (1 - transported) * mean("scene_without_transport_s")
        job_s += transported * (
            mean("scene_before_transport_s") + np.nanmean(self.response_s) + mean("handover_s")
        )
        load = len(world.received_s) * job_s / (self.records.end - self.records.start).total_seconds()
        size = int(np.ceil(max(load / ASSUMED_UTILISATION, load + 2 * np.sqrt(load))))
        return posts_in_order(
            self._first_weights, world.fleet.capacity, min(size, world.fleet.capacity.sum())
        )

    def _roster_scale(self, variation: str) -> float:
        sign = {"roster low": -1, "roster high": 1}.get(variation, 0)
        return 1 + sign * relative_margin(self.records.duty) if self.records.duty else 1.0

    def _recorded_fleet(self, practice: Practice, scale: float, unavailable_share: float) -> RecordedFleet:
        assert self.records.duty
        return RecordedFleet(
            self._weekly_units * scale, self.records.duty.shift_hours, practice, unavailable_share
        )

    def _with_roster(self, world: World, practice: Practice, scale: float = 1) -> World:
        layout = self.layout.with_recorded(self._recorded_fleet(practice, scale, 0), world.fleet.capacity)
        # The records show what was done, even where the config now allows a station fewer units.
        roomy = layout.settings.model_copy(update={"capacity": None, "capacities": {}})
        return replace(world, fleet=replace(replace(layout, settings=roomy).fleet(), practice=practice))

    def _as_fit(self, world: World, scale: float = 1) -> ServiceFit:
        practice, share = world.fleet.practice, world.rules.unavailable_share or 0.0
        fleet = self._recorded_fleet(practice, scale, share) if practice and self.records.duty else None
        return ServiceFit(world.drives, world.hospital_choice, fleet)

    def _with_factor(self, world: World, factor: Floats) -> World:
        """A unit on its way to a station is in no more hurry than with a patient, or to a minor call."""
        is_common = world.service_times.priority_shares >= 0.5 / len(factor) ** 2
        posting = factor[is_common].max()
        if world.drives.transport.noise_sd:
            posting = max(posting, world.drives.transport.factor)
        return replace(world, drives=world.drives._replace(factor=factor, posting_factor=float(posting)))

    def _has_posts(self, world: World) -> bool:
        return bool(
            world.fleet.roster and world.fleet.practice and world.fleet.practice.preference is not None
        )

    def _matched(self, world: World) -> World:
        """It takes rounds, as slower drives keep units busy, which lengthens the drives of others."""
        recorded = self.recorded
        if self._has_posts(world):
            world = recorded.with_posts_matched(world, self._first_weights, steps=9)
        for _ in range(3):
            replayed = recorded.replay(world)
            # A slope that alone makes drives longer than they were cannot be right.
            left_s = recorded.by_priority(recorded.drive_s - replayed.before_s)
            most = np.maximum(left_s / np.maximum(recorded.by_priority(replayed.routed_s), 1), 0.1)
            factor = np.where(self._is_slope_known, world.drive_factor, np.minimum(world.drive_factor, most))
            world = recorded.with_mean_matched(self._with_factor(world, factor), replayed)
        return recorded.with_spread_matched(world, replayed)

    @property
    def _is_slope_known(self) -> bool:
        return bool(self.slopes and self.slopes.drives.sum() >= LEAST_RECORDS)

    def _fit_fleet(self, world: World, pool: ThreadPoolExecutor) -> tuple[World, dict[str, World]]:
        """The likeliest breaks and posting, and the worlds at the ends of what else the records allow."""
        if not self.records.duty:
            return world, {}
        postings = [world]
        if self._has_posts(world):
            usual_s = world.drives.posting_factor * self.recorded.replay(world, 0).routed_s.mean()
            postings = list(
                pool.map(lambda scale: self._with_drive_scale(world, scale * usual_s), _DRIVE_SCALES)
            )
        given = self.world.rules.unavailable_share
        shares = UNAVAILABLE_SHARES if given is None else np.array([given])
        trials = [_with_unavailable(one, share) for one in postings for share in shares]
        misfit = np.reshape(list(pool.map(self._misfit, trials)), (len(postings), len(shares)))
        # Between the shares tried, the misfit is taken to run straight.
        fine = np.linspace(shares[0], shares[-1], 61)
        misfit = np.array([np.interp(fine, shares, row) for row in misfit])
        misfit += ((fine - PRIOR_UNAVAILABLE) / PRIOR_UNAVAILABLE_SD) ** 2
        chance = np.exp(-(misfit - misfit.min()) / 2)
        low, middle, high = np.interp([0.025, 0.5, 0.975], chance.sum(axis=0).cumsum() / chance.sum(), fine)
        likeliest = int(chance.sum(axis=1).argmax())
        world = _with_unavailable(postings[likeliest], middle)

        others = {}
        if given is None:
            others = {
                "unavailable low": _with_unavailable(world, low),
                "unavailable high": _with_unavailable(world, high),
            }
        for number in np.flatnonzero(chance.sum(axis=1) / chance.sum() > 0.025).tolist():
            if number != likeliest:
                others[f"posting {number + 1}"] = _with_unavailable(
                    postings[number], fine[chance[number].argmax()]
                )
        assert world.fleet.practice
        for name in ("roster low", "roster high"):
            others[name] = self._with_roster(world, world.fleet.practice, self._roster_scale(name))
        return world, others

    def _with_drive_scale(self, world: World, drive_scale_s: float) -> World:
        practice = Practice(self._first_weights, min(drive_scale_s, NEVER))
        world = with_preference(
            replace(world, fleet=replace(world.fleet, practice=practice)), self._first_weights
        )
        return self.recorded.with_posts_matched(world, self._first_weights)

    def _misfit(self, world: World) -> float:
        """Chi-squared, for how response rises as free units run out, and for how far away units are.

        A fixed time adds the same to every call, whereas breaks tell most when few units are free.
        """
        assert self.slopes
        recorded = self.recorded
        world = recorded.with_mean_matched(world, recorded.replay(world, 1 / 4))
        replayed = recorded.replay(world)
        (seen_s, error_s), (found_s, _) = (self._rise_s(*side) for side in self._sides(replayed))
        rise = np.nansum(
            ((found_s - seen_s) / np.hypot(error_s, _MODEL_ERROR * np.nanmean(self.response_s))) ** 2
        )

        # On the line of the drives with a known start, the simulated distances should give the mean drive.
        line_s, line_error_s = self.slopes.mean_drive_s(recorded.by_priority(replayed.routed_s))
        drive_s, weight = (
            recorded.by_priority(recorded.drive_s - replayed.before_s),
            world.service_times.priority_shares,
        )
        error = np.hypot(weight @ line_error_s, _MODEL_ERROR * (weight @ drive_s))
        return float(rise + (weight @ (line_s - drive_s) / error) ** 2)

    def _sides(self, replayed: Replayed) -> list[tuple[Floats, Floats]]:
        """The responses, and the units free at each call: as recorded, and as replayed."""
        is_timed = ~np.isnan(self.response_s)
        return [
            (self.response_s[None, is_timed], self._recorded_free[None, is_timed]),
            (replayed.response_s[:, is_timed], (self._on_duty - replayed.units_busy)[:, is_timed]),
        ]

    @cached_property
    def _on_duty(self) -> Floats:
        clock = wall_clock(instants_after(self.world.received_s, self.records.start), self.records.timezone)
        return np.asarray(self._weekly_units.sum(axis=1).round()[clock.day_of_week * 24 + clock.hour])

    @cached_property
    def _recorded_free(self) -> Floats:
        jobs = self.records.jobs[self.records.jobs.index.isin(self.records.first_units)]
        starts_s, ends_s = jobs["start_s"].to_numpy(), jobs["end_s"].to_numpy()
        return self._on_duty - units_on_jobs(starts_s, ends_s, self.world.received_s)

    def _rise_s(self, response_s: Floats, free: Floats) -> tuple[Floats, Floats]:
        """For each band of free units: how much longer response is than its priority's mean, and the error."""
        rank = self.world.priority_rank[~np.isnan(self.response_s)]
        capped = pd.Series(np.minimum(response_s, np.nanquantile(self.response_s, 0.99)).ravel())
        longer = capped - capped.groupby(np.tile(rank, len(response_s))).transform("mean")
        edges = np.unique(np.quantile(self._recorded_free, _FREE_UNIT_QUANTILES, method="lower"))
        bands = (
            longer.groupby(np.searchsorted(edges, free.ravel()))
            .agg(["mean", "sem"])
            .reindex(range(len(edges) + 1))
        )
        # Calls close in time share their shortage of units, so they count for fewer than they are.
        return bands["mean"].to_numpy(), 1.3 * bands["sem"].to_numpy()

    def _table(self, world: World, varied: dict[str, World]) -> pd.DataFrame:
        assert self.slopes
        recorded, drives, replayed = self.recorded, world.drives, self.recorded.replay(world)
        routed_s = recorded.by_priority(replayed.routed_s)
        return pd.DataFrame(
            {
                "factor": drives.factor,
                "factor_low": np.minimum(varied["slope low"].drive_factor, drives.factor),
                "factor_high": np.maximum(varied["slope high"].drive_factor, drives.factor),
                "fixed_s": drives.fixed_s,
                "noise_sd": drives.noise.std(axis=1),
                "known_start_drives": self.slopes.drives,
                "records": [calls.sum() for calls in recorded.members],
                "recorded_s": recorded.by_priority(recorded.drive_s - replayed.before_s),
                "uncalibrated_s": routed_s,
                "calibrated_s": drives.fixed_s + drives.factor * routed_s,
            }
        )

    def _fleet_words(self, world: World) -> str:
        if self.records.duty:
            return "the recorded roster"
        if world.fleet.practice and world.fleet.current_plan is not None:
            return f"an assumed fleet of {world.fleet.current_plan.sum()}, which the calls would keep {ASSUMED_UTILISATION:.0%} busy at most"
        return "the current plan"


def _with_unavailable(world: World, share: float) -> World:
    return replace(world, rules=world.rules.model_copy(update={"unavailable_share": float(share)}))
