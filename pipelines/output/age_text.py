"""A model's age in words."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from models.recommend.answer import Age


def age_text(age: "Age", data: str) -> str:
    """Such as "from calls until 2025-03-01 00:00, 9 days ago; last up to date on 2025-03-08 04:30"."""
    parts = []
    if (until := age["learned_until"]) and (days := age["age_days"]) is not None:
        ago = f"{days:,} day{'s' * (days != 1)} ago" if days > 0 else "under a day ago"
        parts.append(f"from {data} until {_minute(until)}, {ago}")
    if checked := age["up_to_date_at"]:
        parts.append(f"last up to date on {_minute(checked)}")
    return "; ".join(parts) or "of unknown age"


def _minute(instant: str) -> str:
    return instant[:16].replace("T", " ")
