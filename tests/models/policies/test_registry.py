from dataclasses import replace

import pytest

from models.policies import registry
from models.policies.method import Kind
from pipelines.report.wording import policy_action, policy_name


def test_the_order_that_breaks_ties_is_that_of_the_imports():
    order = (
        "random nearest_station least_ambulances mclp mexclp ertm dmexclp current_plan as_recorded "
        "dmexclp_tuned vacancy_plan vacancy_plan_tuned compliance_table compliance_table_tuned priority_list "
        "score_network gain_rule gain_network"
    )
    assert [name for name in registry.METHODS if name in order.split()] == order.split()


def test_a_name_used_twice_or_another_todays_practice_is_refused():
    method = registry.METHODS["dmexclp"]
    with pytest.raises(ValueError, match="Two policies are named dmexclp"):
        registry._by_name([method, replace(method, label="Another")])
    with pytest.raises(ValueError, match="only as_recorded and current_plan can"):
        registry._by_name([replace(method, kind=Kind.TODAY)])


def test_the_report_has_words_for_a_policy_that_the_code_does_not_know():
    assert policy_name("night_plan").lower() == "night plan"
    assert policy_action("night_plan") == "chooses a station for each free ambulance"
