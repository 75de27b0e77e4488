"""Static plans with a post for each unit on duty, in which a free unit fills the nearest vacant post."""

from dataclasses import replace
from functools import partial

import numpy as np

from ems_features.arrays import Ints
from models.policies import posts
from models.policies.method import Deployment, Fit, Kind, Method, Parameters, each_fleet_size
from models.policies.post_search import best_posts, improve
from models.policies.training import Training
from models.simulator.policy import Policy


def _follow(training: Training, stations: Ints) -> Policy:
    return posts.nearest_vacancy(stations, training.world.station_count)


def _usually_on_duty(training: Training, size: int) -> int:
    return max(round(training.mean_on_duty(size)), 1)


def _planned_posts(training: Training, size: int) -> Ints:
    rng, level = training.rng(f"vacancy plan {size}"), _usually_on_duty(training, size)
    return training.once(
        ("vacancy plan", size), lambda: best_posts(training, size, level, partial(_follow, training), rng)
    )


def _fit(training: Training, size: int) -> Fit:
    return Fit({"posts": _planned_posts(training, size).astype(float)})


def _fit_tuned(training: Training, size: int) -> Fit:
    rng, first = training.rng(f"tuned vacancy plan {size}"), _planned_posts(training, size)
    stations = improve(training, first, partial(_follow, training), _usually_on_duty(training, size), rng)
    return Fit({"posts": stations.astype(float)})


def build(training: Training, size: int, parameters: Parameters) -> Policy:
    """The policy that fills the vacancies of a fitted plan."""
    return _follow(training, parameters["posts"].astype(np.int64))


VACANCY_PLAN = Method(
    name="vacancy_plan",
    kind=Kind.SIMPLE,
    deployment=Deployment.RANKED_POSTS,
    label="Vacant-post plan",
    description="sends each free ambulance to the nearest vacant post of a fixed plan",
    score_meaning=posts.VACANCY_MEANING,
    build=build,
    fit=each_fleet_size(_fit),
    fits_sizes_in_parallel=True,
)
VACANCY_PLAN_TUNED = replace(
    VACANCY_PLAN,
    name="vacancy_plan_tuned",
    label="Tuned vacant-post plan",
    description="sends each free ambulance to the nearest vacant post of a fixed plan improved by simulation",
    fit=each_fleet_size(_fit_tuned),
)
