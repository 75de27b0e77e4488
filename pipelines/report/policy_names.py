"""What each policy is called in the report, and what it does. A snapshot may hold one that is unknown."""

import pandas as pd

from models.policies.references import REFERENCE_NAMES
from models.policies.registry import METHODS
from pipelines.report.wording import plain


def policy_name(policy: str) -> str:
    """The policy's label, or else its own name in plain words."""
    return METHODS[policy].label if policy in METHODS else plain(policy)


def reference_words(comparison: pd.Series) -> str:
    """Such as 'the strongest simple method (Compliance table)'."""
    words, policy = REFERENCE_NAMES[comparison["reference"]], comparison["reference_policy"]
    return words if policy == comparison["reference"] else f"{words} ({policy_name(policy)})"


def policy_action(policy: str) -> str:
    """What the policy does, in words that follow 'It'."""
    return METHODS[policy].description if policy in METHODS else "chooses a station for each free ambulance"
