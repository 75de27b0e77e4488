"""Which policies a saving is stated against, and which one is recommended. Nothing else decides either."""

from collections.abc import Iterable

AS_RECORDED = "as_recorded"
CURRENT_PLAN = "current_plan"
TODAYS_POLICIES = (AS_RECORDED, CURRENT_PLAN)
"""The policies that stand for today's practice. A service has at most one of them."""


def todays_policy(names: Iterable[str]) -> str | None:
    """The one of these policies that stands for today's practice, if any does."""
    known = set(names)
    return next((name for name in TODAYS_POLICIES if name in known), None)
