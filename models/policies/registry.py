"""Every policy, by the name it has in the config and the warehouse.

To register a policy, import its `Method` below. The import also puts its source in the stages' fingerprints.
The order matters: the earlier of two policies wins a tie, and the last ones start training first. So simple
policies come first, and slow ones last.
"""

# ruff: noqa: F401
# isort: skip_file

from collections.abc import Iterable

from models.policies.method import Kind, Method
from models.policies.references import TODAYS_POLICIES

from models.policies.simple import RANDOM, NEAREST_STATION, LEAST_AMBULANCES
from models.policies.home_stations import MCLP, MEXCLP, ERTM
from models.policies.dmexclp import DMEXCLP
from models.policies.home_stations import CURRENT_PLAN
from models.policies.as_recorded import AS_RECORDED
from models.policies.dmexclp import DMEXCLP_TUNED
from models.policies.vacancy_plan import VACANCY_PLAN, VACANCY_PLAN_TUNED
from models.policies.compliance_table import COMPLIANCE_TABLE, COMPLIANCE_TABLE_TUNED
from models.policies.priority_list import PRIORITY_LIST
from models.policies.score_network import SCORE_NETWORK
from models.policies.gain_rule import GAIN_RULE
from models.policies.gain_network import GAIN_NETWORK


def _by_name(methods: Iterable[Method]) -> dict[str, Method]:
    found: dict[str, Method] = {}
    for method in methods:
        if method.name in found:
            raise ValueError(f"Two policies are named {method.name}. Give one of them another name.")
        if method.kind is Kind.TODAY and method.name not in TODAYS_POLICIES:
            raise ValueError(f"{method.name} cannot be Kind.TODAY: only {' and '.join(TODAYS_POLICIES)} can.")
        found[method.name] = method
    return found


METHODS = _by_name([value for value in globals().values() if isinstance(value, Method)])
