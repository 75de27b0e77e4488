"""The training days' unit records, and the delays and service times that they hold."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from ems_features.local_time import seconds_since, wall_clock
from models.service.roster import STEP_S, Duty, infer_duty, roster_obstacle, unit_jobs
from models.simulator.service_times import BLOCKS_A_DAY, LEAST_RECORDS, LONGEST_S

# A longer job with no arrival is more likely to have lost that time than to have been cancelled.
_LONGEST_CANCELLED_S = 1200
_ON_THE_ROAD_S, _BACK_AT_STATION_S = 300, 900
# With more of the fleet busy, a recorded delay may be a wait for a unit, which the simulator adds itself.
_MOST_BUSY_SHARE = 0.7


@dataclass(frozen=True)
class UnitRecords:
    """The rows of `unit_responses` for some whole local days. Seconds count from `start`."""

    responses: pd.DataFrame
    start: pd.Timestamp
    end: pd.Timestamp
    timezone: str

    @cached_property
    def obstacle(self) -> str | None:
        """Why no roster can be inferred, if none can."""
        return roster_obstacle(self.responses)

    @cached_property
    def jobs(self) -> pd.DataFrame:
        """The responses that name a unit, as `unit_jobs` gives them."""
        return unit_jobs(self.responses, self.start)

    @cached_property
    def duty(self) -> Duty | None:
        """When each unit was on duty; None if there is an `obstacle`."""
        return None if self.obstacle else infer_duty(self.jobs, self.start, self.end, self.timezone)

    @cached_property
    def drive_start(self) -> str:
        """The latest of 'en_route', 'dispatched' and 'received' from which enough arrivals are timed."""
        timed = (
            one for one in ("en_route", "dispatched") if self.span(one, "on_scene").count() >= LEAST_RECORDS
        )
        return next(timed, "received")

    def span(self, start: str, end: str) -> pd.Series:
        """For each response, the seconds between two milestones; NaN where unrecorded or impossible."""
        seconds = (self.responses[f"{end}_at"] - self.responses[f"{start}_at"]).dt.total_seconds()
        return seconds.where(seconds.between(0, LONGEST_S))

    @cached_property
    def first_units(self) -> pd.Series:
        """By `call_id`, the index of the response that arrived first, or else was sent first."""
        ordered = self.responses.sort_values(["on_scene_at", "dispatched_at"], kind="stable")
        first = ordered.drop_duplicates("call_id")
        return pd.Series(first.index, index=first["call_id"])

    @cached_property
    def by_call(self) -> pd.DataFrame:
        """By `call_id`, what the simulator draws: the spans of the first unit, and the others' time."""
        rows, span = self.responses, self.span
        arrived = rows["on_scene_at"].notna()
        is_answered = arrived | (not arrived.any())
        went = rows["left_scene_at"].notna() | rows["at_hospital_at"].notna()
        # With no transport on record at all, the export does not say; it is not that nobody went.
        stayed = is_answered & ~went & went.any()
        busy_s = span("dispatched", "available")
        is_cancelled = ~arrived & ~went & (busy_s <= _LONGEST_CANCELLED_S) & arrived.any()
        idle_s = self.jobs["idle_before_s"].reindex(rows.index if self.duty else []).reindex(rows.index)
        turnout_s = span("dispatched", "en_route").where(is_answered)
        is_settled = ~(idle_s < _BACK_AT_STATION_S)
        is_settled |= turnout_s[is_settled].count() < LEAST_RECORDS
        spans = pd.DataFrame(
            {
                "dispatch_delay_s": span("received", "dispatched").where(
                    is_answered & ~self._may_have_queued()
                ),
                "turnout_s": turnout_s.where(is_settled),
                "turnout_on_road_s": turnout_s.where(idle_s <= _ON_THE_ROAD_S),
                "driving_s": span(self.drive_start, "on_scene"),
                "response_s": span("received", "on_scene"),
                "scene_before_transport_s": span("on_scene", "left_scene"),
                "scene_without_transport_s": span("on_scene", "available").where(stayed),
                "after_arrival_s": span("on_scene", "available"),
                "transport_s": span("left_scene", "at_hospital"),
                "handover_s": span("at_hospital", "available"),
                "transport_share": went.astype(float).where((is_answered & went) | stayed),
                "cancelled_share": is_cancelled.astype(float).where(busy_s.notna()),
                "second_unit_s": busy_s.groupby(rows["call_id"]).transform("sum") - busy_s,
                "destination": rows["destination"],
                "block": wall_clock(rows["received_at"], self.timezone).hour * BLOCKS_A_DAY // 24,
            }
        )
        return spans.loc[self.first_units].set_axis(self.first_units.index)

    def _may_have_queued(self) -> pd.Series:
        if self.duty is None:
            return pd.Series(False, index=self.responses.index)
        received_s, on_duty = seconds_since(self.responses["received_at"], self.start), self.duty.on_duty
        units = on_duty.sum(axis=0)[np.clip(received_s // STEP_S, 0, on_duty.shape[1] - 1).astype(int)]
        busy = units_on_jobs(self.jobs["start_s"].to_numpy(), self.jobs["end_s"].to_numpy(), received_s)
        is_short = busy > _MOST_BUSY_SHARE * units
        # A fleet that is nearly always short has no other delays to show.
        return pd.Series(is_short & (is_short.mean() < 0.8), index=self.responses.index)


def units_on_jobs(starts_s: Floats, ends_s: Floats, at_s: Floats) -> Floats:
    """How many of the jobs had begun before each of those times, and had not yet ended."""
    return np.asarray(
        np.searchsorted(np.sort(starts_s), at_s) - np.searchsorted(np.sort(ends_s), at_s), float
    )
