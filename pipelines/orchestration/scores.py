"""The figures that an asset reports with each run, which the Dagster UI plots over time."""

from warehouse.schema import Table
from warehouse.store import Store
from warehouse.tables.demand import FORECAST_SCORES
from warehouse.tables.matching import MATCHED_FIXES
from warehouse.tables.policies import POLICY_RESULTS
from warehouse.tables.roads import ROAD_PRIORITY_SCORES

# Each gives a label and a number. The UI draws a plot for each label, so they are few.
_QUERIES = {
    FORECAST_SCORES: "SELECT 'poisson_deviance, ' || model, poisson_deviance FROM forecast_scores",
    ROAD_PRIORITY_SCORES: "SELECT 'rar, ' || model, rar FROM road_priority_scores WHERE area = 'all'",
    POLICY_RESULTS: """
        SELECT format('mean_response_s, {}, {} units', policy, fleet_size), mean_response_s
        FROM policy_results QUALIFY fleet_size = min(fleet_size) OVER ()""",
    MATCHED_FIXES: "SELECT 'matched_share', avg((unmatched_reason IS NULL)::INTEGER) FROM matched_fixes",
}


def headline_scores(store: Store, table: Table) -> dict[str, float]:
    if table not in _QUERIES:
        return {}
    scores = store.query(_QUERIES[table]).dropna()
    return {label: float(value) for label, value in scores.itertuples(index=False)}
