"""Fitting the service to the training days' records, and variations of it that the records also allow.

The slopes come from drives with a known start, and the roster from the units' jobs. The rest is found by
replaying the days: the fixed time and the noise, the time lost to breaks, and where free units wait.

No record shows breaks. A fixed time adds the same to every response, whereas breaks matter most when few
units are free. They also put the nearest free unit farther away, which the known starts can measure.
"""

from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from ems_features.errors import InputError
from ems_features.local_time import instants_after, wall_clock
from ems_features.workers import usable_cores
from models.intervals import Estimate
from models.service import posting
from models.service.fitted import FleetLayout, RecordedFleet, ServiceFit, posts_in_order
from models.service.records import UnitRecords, units_on_jobs
from models.service.replays import Recorded
from models.service.roster import relative_margin, weekly_units
from models.service.slopes import Slopes
from models.simulator.fleet import PostingPractice
from models.simulator.service_times import LEAST_RECORDS
from models.simulator.world import World

PRIOR_SHARE, PRIOR_SD = 0.08, 0.08

_SHARES = np.array([0, 0.04, 0.08, 0.12, 0.17, 0.23, 0.3])
# The shares of the calls at which those with few units free are parted from those with more.
_FREE_UNIT_QUANTILES = (0.05, 0.15, 0.35, 0.65)
# No simulated mean is trusted to be nearer than this share, however many calls there are.
_MODEL_ERROR = 0.02
# Calls close in time share their shortage of units, so a mean of them is this much less sure than it looks.
_CLUSTERING = 1.3


def with_unavailable(world: World, share: float) -> World:
    """A copy of the world in which units lose that share of their time on duty to breaks."""
    return world.with_rules(unavailable_share=float(share))


@dataclass(frozen=True)
class BreakEvidence:
    """The records and the world from which the share of time lost to breaks is estimated."""

    world: World
    recorded: Recorded
    slopes: Slopes
    on_duty: Floats
    """[training call]: the units of the usual week when it was received."""

    def unavailable_share(self, pool: Executor) -> Estimate:
        """The median and 95 % range of the posterior. Between the shares tried, the misfit runs straight."""
        shares = np.linspace(_SHARES[0], _SHARES[-1], 61)
        misfit = np.interp(shares, _SHARES, list(pool.map(self._misfit, _SHARES)))
        misfit += ((shares - PRIOR_SHARE) / PRIOR_SD) ** 2
        chance = np.exp(-(misfit - misfit.min()) / 2)
        return Estimate(*np.interp([0.5, 0.025, 0.975], chance.cumsum() / chance.sum(), shares).tolist())

    def _misfit(self, share: float) -> float:
        """The chi-squared misfit between the records and a replay with that share lost to breaks."""
        recorded, world = self.recorded, with_unavailable(self.world, share)
        world = recorded.with_mean_matched(world, recorded.replay(world, 1 / 4))
        replayed = recorded.replay(world)
        free = [self._free(*jobs) for jobs in zip(replayed.dispatched_s, replayed.available_s, strict=True)]
        found_s, _ = self._rise_s(replayed.response_s, np.array(free))
        seen_s, error_s = self._rise_s(recorded.response_s[None], self._recorded_free[None])
        rise = (found_s - seen_s) / np.hypot(error_s, _MODEL_ERROR * np.nanmean(recorded.response_s))

        line_s, line_error_s = self.slopes.mean_drive_s(recorded.by_priority(replayed.routed_s))
        drive_s = recorded.by_priority(recorded.drive_s - replayed.before_s)
        weight = world.service_times.priority_shares
        level = (
            weight @ (line_s - drive_s) / np.hypot(weight @ line_error_s, _MODEL_ERROR * (weight @ drive_s))
        )
        return float(np.nansum(rise**2) + level**2)

    def _free(self, starts_s: Floats, ends_s: Floats) -> Floats:
        return self.on_duty - units_on_jobs(starts_s, ends_s, self.world.received_s)

    @cached_property
    def _recorded_free(self) -> Floats:
        jobs = self.recorded.jobs.dropna(subset="start_s")
        return self._free(jobs["start_s"].to_numpy(), jobs["end_s"].to_numpy())

    def _rise_s(self, response_s: Floats, free: Floats) -> tuple[Floats, Floats]:
        """For each band of free units: how far response is above its priority's mean, and the error."""
        is_timed = ~np.isnan(self.recorded.response_s)
        rank = self.recorded.priority_rank[is_timed]
        longest_s = np.nanquantile(self.recorded.response_s, 0.99)
        capped = pd.Series(np.minimum(response_s[:, is_timed], longest_s).ravel())
        longer = capped - capped.groupby(np.tile(rank, len(response_s))).transform("mean")
        edges = np.unique(np.quantile(self._recorded_free, _FREE_UNIT_QUANTILES, method="lower"))
        bands = longer.groupby(np.searchsorted(edges, free[:, is_timed].ravel())).agg(["mean", "sem"])
        bands = bands.reindex(range(len(edges) + 1))
        return bands["mean"].to_numpy(), _CLUSTERING * bands["sem"].to_numpy()


ASSUMED_UTILISATION = 0.45
"""Of the fleet that drives are fitted under, where neither the records nor the config show today's."""

RETURN_SLOWDOWN, RETURN_SLOWDOWN_RANGE = 1.15, (1.0, 1.5)
"""No record times the drive to a station. It is taken to be this much slower than the slowest kind."""

_ENDS = {"low": -1, "high": 1}
_DEVIATIONS_TO_END = 1.96


class ServiceCalibration(NamedTuple):
    """The fitted service, its variations, and what is reported of them."""

    fit: ServiceFit
    variations: dict[str, ServiceFit]
    """By a name such as 'slope low', whose first word is the input that was moved."""
    by_priority: pd.DataFrame
    """The columns of `drive_calibration`, but for `priority`."""
    fleet_words: str
    """The fleet that the days were replayed with."""


@dataclass(frozen=True)
class Calibrator:
    """Fits the service. `world` holds only the training calls, with transports and hospitals fitted."""

    world: World
    layout: FleetLayout
    records: UnitRecords
    bases: Ints | None
    slopes: Slopes | None
    """None leaves drives as routed, and takes the roster alone."""
    recorded: Recorded

    def run(self) -> ServiceCalibration:
        """Fit drives, posting and breaks, then refit with each uncertain input at the ends of its range."""
        world = self._first_world()
        if self.slopes is None:
            varied = self._varied_rosters(world) | self._varied_posting(world)
            return ServiceCalibration(
                self._as_fit(world), self._as_fits(varied), pd.DataFrame(), self._fleet_words(world)
            )
        world = self._with_drives_matched(world)
        if posting.post_weights(world) is not None:
            world = posting.fit_posting(world, self.recorded)
        with ThreadPoolExecutor(usable_cores()) as pool:
            world, others = self._with_breaks_matched(world, pool)
            world = self._refitted(world)
            others |= self._varied_drives(world, self.slopes) | self._varied_rosters(world)
            varied = dict(zip(others, pool.map(self._refitted, others.values()), strict=True))
            others = self._varied_posting(world)
            varied |= dict(zip(others, pool.map(self._with_drives_matched, others.values()), strict=True))
        return ServiceCalibration(
            self._as_fit(world), self._as_fits(varied), self._table(world, varied), self._fleet_words(world)
        )

    def _first_world(self) -> World:
        """The world that fitting starts from. The fleet sizes listed for evaluation play no part."""
        world, settings, weights = self.world, self.layout.settings, posting.first_weights(self.world)
        if self.slopes:
            world = _with_factor(world, self.slopes.factor)
        if self.records.duty:
            world = self._with_roster(world, PostingPractice(weights if self.bases is None else None))
            is_fitted = self.slopes is not None and world.rules.unavailable_share is None
            return with_unavailable(world, PRIOR_SHARE) if is_fitted else world
        if settings.shifts or settings.current_plan or self.slopes is None:
            return world
        size = min(self._assumed_size(), world.fleet.capacity.sum())
        plan = np.bincount(posts_in_order(weights, world.fleet.capacity, size), None, world.station_count)
        return replace(
            world, fleet=replace(world.fleet, current_plan=plan, practice=PostingPractice(weights))
        )

    def _assumed_size(self) -> int:
        mean, response_s = self.world.service_times.mean, np.nanmean(self.recorded.response_s)
        transported = mean("transport_share") * self.world.has_hospitals
        job_s = response_s + (1 - transported) * mean("scene_without_transport_s")
        job_s += transported * (mean("scene_before_transport_s") + response_s + mean("handover_s"))
        load = len(self.world.received_s) * job_s / (self.records.end - self.records.start).total_seconds()
        return int(np.ceil(max(load / ASSUMED_UTILISATION, load + 2 * np.sqrt(load))))

    @cached_property
    def _weekly_units(self) -> Floats:
        assert self.records.duty
        return weekly_units(self.records.duty, self.bases, self.world.station_count)

    @cached_property
    def _roster_scales(self) -> dict[str, float]:
        duty = self.records.duty
        return {f"roster {end}": 1 + sign * relative_margin(duty) for end, sign in _ENDS.items() if duty}

    def _recorded_fleet(self, world: World, practice: PostingPractice, scale: float) -> RecordedFleet:
        assert self.records.duty
        hours, share = self.records.duty.shift_hours, world.rules.unavailable_share or 0.0
        return RecordedFleet(self._weekly_units * scale, hours, practice, share)

    def _with_roster(self, world: World, practice: PostingPractice, scale: float = 1) -> World:
        layout = self.layout.with_recorded(self._recorded_fleet(world, practice, scale), world.fleet.capacity)
        try:
            fleet = layout.fleet()
        except InputError:
            # The records show what was done, even where the config now allows the stations fewer units.
            roomy = layout.settings.model_copy(update={"capacity": None, "capacities": {}})
            fleet = replace(layout, settings=roomy).fleet()
        return replace(world, fleet=replace(fleet, practice=practice))

    def _as_fits(self, varied: dict[str, World]) -> dict[str, ServiceFit]:
        return {name: self._as_fit(one, self._roster_scales.get(name, 1)) for name, one in varied.items()}

    def _as_fit(self, world: World, scale: float = 1) -> ServiceFit:
        practice = world.fleet.practice
        fleet = self._recorded_fleet(world, practice, scale) if practice and self.records.duty else None
        return ServiceFit(world.drives, world.hospital_choice, fleet)

    def _with_drives_matched(self, world: World) -> World:
        """Fit the fixed time and noise in rounds: slower drives keep units busy, which lengthens others'."""
        assert self.slopes
        recorded, factor = self.recorded, world.drive_factor
        for share in (1 / 4, 1 / 4, 1):
            replayed = recorded.replay(world, share)
            if self.slopes.drives.sum() < LEAST_RECORDS:
                # A slope that is mostly its prior gives way, if it alone makes drives longer than they were.
                # Each round starts from the same slope, as a fleet that it overloaded would lower it too far.
                left_s = recorded.by_priority(recorded.drive_s - replayed.before_s)
                most = np.maximum(left_s / np.maximum(recorded.by_priority(replayed.routed_s), 1), 0.1)
                world = world.with_drives(factor=np.minimum(factor, most))
            world = recorded.with_mean_matched(world, replayed)
        return recorded.with_spread_matched(world, replayed)

    def _refitted(self, world: World) -> World:
        """Bring the world back into agreement with the records, after one input has been moved."""
        if posting.post_weights(world) is not None:
            world = posting.with_weights_matched(world, self.recorded, posting.REFIT_STEPS)
        return self._with_drives_matched(world)

    def _with_breaks_matched(self, world: World, pool: Executor) -> tuple[World, dict[str, World]]:
        assert self.slopes
        if not self.records.duty or self.world.rules.unavailable_share is not None:
            return world, {}
        clock = wall_clock(instants_after(world.received_s, self.records.start), self.records.timezone)
        on_duty = self._weekly_units.sum(axis=1).round()[clock.day_of_week * 24 + clock.hour]
        shares = BreakEvidence(world, self.recorded, self.slopes, on_duty).unavailable_share(pool)
        likeliest, low, high = (with_unavailable(world, share) for share in shares)
        return likeliest, {"unavailable low": low, "unavailable high": high}

    def _varied_drives(self, world: World, slopes: Slopes) -> dict[str, World]:
        varied = {}
        # A slope that had to be lowered takes its range with it, or the low end could be lowered to it too.
        slopes = slopes._replace(factor=np.minimum(slopes.factor, world.drives.factor))
        for (end, sign), slowdown in zip(_ENDS.items(), RETURN_SLOWDOWN_RANGE, strict=True):
            varied[f"slope {end}"] = _with_factor(world, slopes.at(sign * _DEVIATIONS_TO_END))
            posting_factor = world.drives.posting_factor * slowdown / RETURN_SLOWDOWN
            varied[f"return {end}"] = world.with_drives(posting_factor=posting_factor)
        return varied

    def _varied_rosters(self, world: World) -> dict[str, World]:
        practice = world.fleet.practice
        return {
            name: self._with_roster(world, practice, by)
            for name, by in self._roster_scales.items()
            if practice
        }

    def _varied_posting(self, world: World) -> dict[str, World]:
        """The weights as far from their prior again by half, and half as far.

        With no drives to fit them to, they range from equal to in proportion to the calls.
        """
        if (weights := posting.post_weights(world)) is None:
            return {}
        departure = weights / posting.first_weights(world) if self.slopes else weights**2
        return {
            f"posting {end}": posting.with_practice(world, weights * departure ** (sign / 2))
            for end, sign in _ENDS.items()
        }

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
            return f"an assumed fleet of {world.fleet.current_plan.sum()}, sized by the calls' workload"
        return "the current plan"


def _with_factor(world: World, factor: Floats) -> World:
    is_common = world.service_times.priority_shares >= 0.5 / len(factor) ** 2
    transport = world.drives.transport
    slowest = max(factor[is_common].max(), transport.factor if transport.noise_sd else 0)
    return world.with_drives(factor=factor, posting_factor=float(RETURN_SLOWDOWN * slowest))
