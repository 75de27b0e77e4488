"""The saving that the pipeline predicts from a hidden service's export, beside the true saving.

python -m benchmarks.hidden_services [NUMBER ...] [--keep FOLDER] [--runs N] [--set KEY=VALUE ...]

Services 0 to 19 are the published benchmark. Develop on 100 and above, so that nothing is tuned to it.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.dispatch_room import DispatchRoom, routed_times_s
from benchmarks.timed_runs import timed_run
from models.recommend.outlook import week_slot
from models.recommend.region import Region
from pipelines.config.file import ConfigFile
from pipelines.demo import CityTruth, generate_service
from pipelines.demo.savings import TrueSaving, true_saving
from pipelines.demo.traffic import traffic_levels
from pipelines.demo.workload import PRIORITY_SHARES
from pipelines.serving.recommend import Recommender
from warehouse import frames
from warehouse.snapshots import open_published

PUBLISHED = range(20)
TODAY = "as_recorded"
SHORT_TRAINING = ('policies.names=["compliance_table", "gain_rule"]',)
_INPUTS = {
    "calls": "calls.csv",
    "roads": "roads.geojson",
    "stations": "stations.geojson",
    "hospitals": "hospitals.csv",
}
_NEAR_STATIONS = 3


class Prediction(NamedTuple):
    """What the pipeline published."""

    policy: str
    saving_s: float
    low_s: float
    high_s: float
    today_s: float
    """The simulated mean response under today's practice."""
    unit_hours: float
    slopes: pd.DataFrame
    """`factor, factor_low, factor_high`, by priority."""


class Outcome(NamedTuple):
    truth: CityTruth
    predicted: Prediction
    true: TrueSaving
    true_slopes: list[float]
    """On the pipeline's routed time."""
    cpu_s: float
    """Of `ems run`."""

    @property
    def is_covered(self) -> bool:
        return self.predicted.low_s <= self.true.saving_s <= self.predicted.high_s


def measure(truth: CityTruth, overrides: Sequence[str], runs: int) -> Outcome:
    """Hand the pipeline a service's files, then run the service under the policy that it recommends."""
    inputs = [f"--{source}={truth.folder / name}" for source, name in _INPUTS.items()]
    settings = [f"--set={override}" for override in overrides]
    command = [sys.executable, "-m", "ems", "init", str(truth.folder), *inputs, *settings]
    if (init := subprocess.run(command, capture_output=True, text=True)).returncode:
        sys.exit(init.stdout + init.stderr)
    config_file = ConfigFile.locate(truth.config_path)
    config = config_file.load()
    cost = timed_run(truth.config_path, config.store)

    predicted = _read_prediction(config.store)
    region, outlook = Recommender(config_file).published()
    # Advice to carry on as today changes nothing.
    room = None if predicted.policy == TODAY else DispatchRoom(truth, region, outlook, predicted.policy)
    true = true_saving(truth, room, runs, np.random.default_rng(0))
    return Outcome(truth, predicted, true, _true_slopes(truth, region), cost.cpu_s)


def _read_prediction(store: Path) -> Prediction:
    with open_published(store) as connection:
        results, comparisons, roster, slopes = (
            frames.fetch(connection, f"FROM {table}")
            for table in ("policy_results", "policy_comparisons", "recorded_roster", "drive_calibration")
        )
    if TODAY not in set(results["policy"]):
        sys.exit(f"The run in {store} has no {TODAY}, so it states no saving against today's practice.")
    results = results.set_index("policy")
    policy = results.index[results["is_recommended"]].item()
    saving_s = low_s = high_s = 0.0
    if policy != TODAY:
        change = comparisons.set_index(["policy", "reference"]).loc[policy, TODAY]
        saving_s, low_s, high_s = (-change[f"mean_response_change{end}_s"] for end in ("", "_high", "_low"))
    today_s, unit_hours = results["mean_response_s"][TODAY], roster["units"].sum() / 7
    return Prediction(policy, saving_s, low_s, high_s, today_s, unit_hours, slopes.set_index("priority"))


def _true_slopes(truth: CityTruth, region: Region) -> list[float]:
    """Without traces the pipeline routes at class speeds, so its routed second is not the service's.

    The two are related by least squares, over the drives from the recorded calls to their nearest stations.
    """
    stations = [region.stations.number(name, "station") for name in truth.stations["name"]]
    calls, times = truth.calls, pd.DatetimeIndex(truth.calls["received_at"])
    period = region.period_of_week_slot[[week_slot(time) for time in times.tz_convert(region.zone)]]
    routed_s = routed_times_s(truth, region)[:, :, stations][period, calls["junction"]]
    true_s = truth.traffic.travel_s[:, :, truth.service.stations][traffic_levels(times), calls["junction"]]
    near = routed_s.argsort(axis=1)[:, :_NEAR_STATIONS]
    routed_s, true_s = (np.take_along_axis(both, near, axis=1).ravel() for both in (routed_s, true_s))
    scale = float(np.polyfit(routed_s, true_s, 1)[0])
    return [scale * response.slope for response in truth.service.responses]


def describe(number: int, outcome: Outcome) -> str:
    service, predicted, true = outcome.truth.service, outcome.predicted, outcome.true
    habits = [
        f"{outcome.truth.size.calls_per_day:.0f} calls a day",
        "ranked posts" if service.ranked_posts else "home stations",
        "dispatch en route" if service.dispatch_en_route else "dispatch from stations only",
        "destinations recorded" if service.records_destination else "no destinations",
    ]
    lines = [
        f"Service {number}: {', '.join(habits)}; `ems run` took {outcome.cpu_s:.0f} CPU s",
        f"  unit-hours a day    true {service.unit_hours:6.0f}   estimated {predicted.unit_hours:6.0f}",
    ]
    for priority, slope in zip(PRIORITY_SHARES, outcome.true_slopes, strict=True):
        factor, low, high = predicted.slopes.loc[priority, ["factor", "factor_low", "factor_high"]]
        lines.append(
            f"  slope, {priority:12} true {slope:6.2f}   estimated {factor:6.2f} ({low:.2f} to {high:.2f})"
        )
    return "\n".join(
        [
            *lines,
            f"  mean response, s    true {true.today_s:6.0f}   estimated {predicted.today_s:6.0f}",
            f"  saving, s           true {true.saving_s:6.1f}   estimated {predicted.saving_s:6.1f} "
            f"({predicted.low_s:.1f} to {predicted.high_s:.1f}) by {predicted.policy}: "
            f"{'inside' if outcome.is_covered else 'OUTSIDE'}",
            f"  its standard error  true {true.error_s:6.2f}",
        ]
    )


def summarise(savings: pd.DataFrame) -> str:
    """From a row per service: `true_s, predicted_s, low_s, high_s`."""
    true_s, error_s = savings["true_s"], savings["predicted_s"] - savings["true_s"]
    covered = true_s.between(savings["low_s"], savings["high_s"]).sum()
    return (
        f"The true saving lies in the stated interval in {covered} of {len(savings)}; "
        f"the intervals are {(savings['high_s'] - savings['low_s']).mean():.1f} s wide on average.\n"
        f"The mean true saving is {true_s.mean():.1f} s, and the mean error {error_s.mean():+.1f} s.\n"
        f"The mean absolute error is {error_s.abs().mean():.1f} s: "
        f"{error_s.abs().mean() / abs(true_s.mean()):.1%} of the mean true saving.\n"
        f"The mean ratio of absolute error to true saving is {(error_s / true_s).abs().mean():.1%}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("numbers", type=int, nargs="*", default=PUBLISHED, help="by default 0 to 19")
    parser.add_argument("--keep", type=Path, help="a new folder in which each service's files and store stay")
    parser.add_argument("--runs", type=int, default=20, help="runs of 28 fresh days for each true saving")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for `ems init`")
    options = parser.parse_args()
    savings = []
    for number in options.numbers:
        with tempfile.TemporaryDirectory() as scratch:
            truth = generate_service((options.keep or Path(scratch)).resolve() / str(number), number)
            outcome = measure(truth, [*SHORT_TRAINING, *options.set], options.runs)
        print(describe(number, outcome), flush=True)
        predicted = outcome.predicted
        savings.append((outcome.true.saving_s, predicted.saving_s, predicted.low_s, predicted.high_s))
    print(summarise(pd.DataFrame(savings, columns=["true_s", "predicted_s", "low_s", "high_s"])))


if __name__ == "__main__":
    main()
