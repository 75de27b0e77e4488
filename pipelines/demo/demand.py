"""True call rates by junction and half hour, and calls drawn from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ems_features.arrays import Floats
from pipelines.demo.layout import SLOT_S, TIMEZONE, CitySize, bell, midnight
from pipelines.demo.places import Districts
from pipelines.demo.streets import Streets

PRIORITY_SHARES = {"red": 0.15, "amber": 0.5, "green": 0.35}
_DOOR_SPREAD_M = 25.0


@dataclass(frozen=True)
class Demand:
    """A Poisson process: three kinds of call, each with its own map and its own clock."""

    slot_starts: pd.DatetimeIndex
    calls_by_slot: Floats
    """Expected calls, as slots × kinds."""
    share_by_junction: Floats
    """Kinds × junctions; each row adds up to one."""

    def expected_calls(self) -> Floats:
        """Return the true rates, as slots × junctions."""
        return self.calls_by_slot @ self.share_by_junction


def true_demand(districts: Districts, size: CitySize) -> Demand:
    """Let demand follow people: at work by day, at home in the evening, out on weekend nights."""
    slot_starts = pd.date_range(midnight(0), midnight(size.days), freq="30min", inclusive="left")
    local = slot_starts.tz_convert(TIMEZONE)
    hour = (local.hour + local.minute / 60 + 0.25).to_numpy()

    def peak(at: float, width: float) -> Floats:
        return bell((hour - at + 12) % 24, 12.0, width)

    is_workday = local.day_of_week < 5
    is_night_out = (local - pd.Timedelta(hours=12)).day_of_week.isin([4, 5])
    rush = peak(8.5, 1.2) + peak(17.5, 1.4)
    rates = np.column_stack(
        [
            0.36 + 0.3 * peak(9.5, 2.5) + 0.5 * peak(19.5, 2.8),
            0.03 + np.where(is_workday, 0.65 * peak(13, 3) + 0.5 * rush, 0.25 * peak(14, 3)),
            np.where(is_night_out, 0.6, 0.12) * peak(0, 1.8),
        ]
    )
    rates *= size.calls_per_day * size.days / rates.sum()
    return Demand(slot_starts, rates, np.stack([districts.homes, districts.work, districts.nightlife]))


def draw_calls(demand: Demand, streets: Streets, rng: np.random.Generator) -> pd.DataFrame:
    """Draw `call_id, received_s, junction, x, y, off_road_m, priority`, in order of receipt."""
    counts = rng.poisson(demand.expected_calls())
    slot, junction = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
    offset = rng.normal(0, _DOOR_SPREAD_M, (len(slot), 2))
    x, y = (streets.junction_xy[junction] + offset).T
    calls = pd.DataFrame(
        {
            "received_s": slot * SLOT_S + rng.integers(0, SLOT_S, len(slot)),
            "junction": junction,
            "x": x,
            "y": y,
            "off_road_m": np.linalg.norm(offset, axis=1),
            "priority": rng.choice(list(PRIORITY_SHARES), len(x), p=list(PRIORITY_SHARES.values())),
        }
    ).sort_values("received_s", kind="stable", ignore_index=True)
    calls.insert(0, "call_id", [f"C{n + 1:06d}" for n in range(len(calls))])
    return calls
