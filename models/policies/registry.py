"""Every policy, by the name it has in the config and the warehouse."""

from models.policies import (
    as_recorded,
    compliance_table,
    dmexclp,
    dmexclp_tuned,
    gain_network,
    gain_rule,
    home_stations,
    priority_list,
    score_network,
    simple,
    vacancy_plan,
)
from models.policies.method import Method

METHODS: dict[str, Method] = {
    "random": simple.RANDOM,
    "nearest_station": simple.NEAREST_STATION,
    "least_ambulances": simple.LEAST_AMBULANCES,
    "mclp": home_stations.MCLP,
    "mexclp": home_stations.MEXCLP,
    "ertm": home_stations.ERTM,
    "dmexclp": dmexclp.DMEXCLP,
    "current_plan": home_stations.CURRENT_PLAN,
    "as_recorded": as_recorded.AS_RECORDED,
    "dmexclp_tuned": dmexclp_tuned.DMEXCLP_TUNED,
    "vacancy_plan": vacancy_plan.VACANCY_PLAN,
    "vacancy_plan_tuned": vacancy_plan.VACANCY_PLAN_TUNED,
    "compliance_table": compliance_table.COMPLIANCE_TABLE,
    "compliance_table_tuned": compliance_table.COMPLIANCE_TABLE_TUNED,
    "priority_list": priority_list.PRIORITY_LIST,
    "score_network": score_network.SCORE_NETWORK,
    "gain_rule": gain_rule.GAIN_RULE,
    "gain_network": gain_network.GAIN_NETWORK,
}
