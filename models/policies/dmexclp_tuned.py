"""`dmexclp_tuned`: DMEXCLP with the radius and busy fraction that do best in simulation."""

from dataclasses import replace
from functools import partial

import numpy as np

from models.policies import dmexclp
from models.policies.home_stations import busy_fraction
from models.policies.method import Deployment, Fit, Kind, Method, each_fleet_size
from models.policies.training import Training
from models.policies.tuning import SearchRange, best_first, trial_radii_s, tune

# Two numbers need fewer calls than the settings allow for a whole rule, and this policy is slow to simulate.
_EFFORT = 0.4

_build = partial(dmexclp.build, weighs_priorities=True)


def _with_fewer_calls(training: Training) -> Training:
    tuning = training.settings.tuning
    fewer = tuning.model_copy(update={"calls": round(_EFFORT * tuning.calls)})
    return replace(training, settings=training.settings.model_copy(update={"tuning": fewer}))


def _fit(training: Training, size: int) -> Fit:
    """The cost has several dips along the radius, so a wide scan picks where the finer search starts."""
    build, rng = partial(_build, training, size), training.rng(f"dmexclp scan {size}")
    radii_s, busy = trial_radii_s(training, 2 * training.settings.tuning.pairs), busy_fraction(training, size)
    scan = [{"radius_s": np.array(radius_s), "busy_fraction": np.array(busy)} for radius_s in radii_s]
    scanned = best_first(training, scan, build, rng, effort=_EFFORT)[0]
    knobs = {
        "radius_s": SearchRange(float(scanned["radius_s"]), min(radii_s) / 2, max(radii_s) * 2),
        "busy_fraction": SearchRange(busy, 0.01, 0.95),
    }
    tuned = tune(_with_fewer_calls(training), knobs, build, f"dmexclp {size}")
    return Fit(best_first(training, [scan[0], scanned, tuned], build, rng, effort=2)[0])


DMEXCLP_TUNED = Method(
    name="dmexclp_tuned",
    kind=Kind.SIMPLE,
    deployment=Deployment.DYNAMIC,
    label="Tuned live coverage",
    description="sends each free ambulance where it brings the most calls within a reach tuned to this "
    "region",
    score_meaning=dmexclp.DMEXCLP.score_meaning,
    build=_build,
    fit=each_fleet_size(_fit),
    fits_sizes_in_parallel=True,
)
