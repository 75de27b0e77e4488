"""`priority_list`: a free unit takes the first missing post of a list improved by local search."""

from functools import partial

from models.policies import posts
from models.policies.compliance_table import usually_available
from models.policies.method import Deployment, Fit, Kind, Method, Parameters, each_fleet_size
from models.policies.post_search import draft_posts, improve
from models.policies.training import Training
from models.policies.tuning import best_first
from models.simulator.policy import Policy


def _fit(training: Training, size: int) -> Fit:
    follow = partial(posts.in_order, station_count=training.world.station_count)
    rng, level = training.rng(f"priority list {size}"), usually_available(training, size)
    drafts = draft_posts(training, size, level)
    first = best_first(training, list(drafts.values()), follow, rng)[0]
    return Fit({"posts": improve(training, first, follow, level, rng).astype(float)})


def build(training: Training, size: int, parameters: Parameters) -> Policy:
    """The policy that follows a fitted list."""
    return posts.in_order(parameters["posts"], training.world.station_count)


PRIORITY_LIST = Method(
    name="priority_list",
    kind=Kind.SIMPLE,
    deployment=Deployment.RANKED_POSTS,
    label="Priority list",
    description="sends each free ambulance to the first gap on a ranked list of posts",
    score_meaning=posts.MISSING_POST_MEANING,
    build=build,
    fit=each_fleet_size(_fit),
    fits_sizes_in_parallel=True,
)
