"""The policies' figures by priority, under uncertain inputs, and over rolling windows."""

from warehouse.schema import Column, Table
from warehouse.tables.result_columns import (
    CHANGE_COLUMNS,
    FLEET_SIZE,
    KIND,
    LEVEL_COLUMNS,
    OBJECTIVE,
    POLICY,
    RECOMMENDATION_COLUMNS,
    REFERENCE_COLUMNS,
    SIMULATED_POLICY,
    TRAINED_POLICY,
    change_columns,
    interval_names,
    level_columns,
)
from warehouse.tables.sources import REPLAY, RESPONSES, SPLIT, UNFITTED_SERVICE, VARIED_RESPONSES

_PRIORITY = Column("priority", "VARCHAR", "As `simulated_calls.priority_group`.")
_CALLS = Column("calls", "INTEGER", "The calls in one replication.", minimum=1)

POLICY_RESULTS_BY_PRIORITY = Table(
    "policy_results_by_priority",
    "How each policy does for the calls of each priority, most urgent first; empty without priorities.",
    columns=(*SIMULATED_POLICY, _PRIORITY, _CALLS, *LEVEL_COLUMNS),
    key=("policy", "fleet_size", "priority"),
    sources=RESPONSES,
)

POLICY_COMPARISONS_BY_PRIORITY = Table(
    "policy_comparisons_by_priority",
    "`policy_comparisons` for the calls of each priority. The references are the same as for all calls.",
    columns=(*SIMULATED_POLICY, *REFERENCE_COLUMNS, _PRIORITY, *CHANGE_COLUMNS),
    key=("policy", "fleet_size", "reference", "priority"),
    sources=VARIED_RESPONSES,
)

VARIATION_RESULTS = Table(
    "variation_results",
    "Each policy's figures on the test days with one fitted input at an end of its 95 % range; empty where "
    "nothing was fitted.",
    columns=(
        *TRAINED_POLICY,
        Column("uncertain_input", "VARCHAR", "The input that was changed, such as 'slope' or 'roster'."),
        Column("variation", "INTEGER", "Which of that input's variations, from 1.", minimum=1),
        Column("priority", "VARCHAR", "As `simulated_calls.priority_group`, or 'all'."),
        *LEVEL_COLUMNS[::3],
    ),
    key=("policy", "fleet_size", "uncertain_input", "variation", "priority"),
    sources=REPLAY,
)


def _range(name: str) -> tuple[Column, ...]:
    _, low, high = interval_names(name)
    return (
        Column(name, "DOUBLE", "As in `policy_comparisons`."),
        Column(low, "DOUBLE", f"The lowest {name} that this source alone allows.", nullable=True),
        Column(high, "DOUBLE", f"The highest {name} that this source alone allows.", nullable=True),
    )


SAVING_SENSITIVITIES = Table(
    "saving_sensitivities",
    "How far each source of uncertainty alone moves each change in `policy_comparisons`.",
    columns=(
        *SIMULATED_POLICY,
        *REFERENCE_COLUMNS,
        Column("uncertainty", "VARCHAR", "'days' (with replications), or an input of `variation_results`."),
        *_range("mean_response_change_s"),
        *_range("p90_response_change_s"),
        *_range("on_time_share_change"),
    ),
    key=("policy", "fleet_size", "reference", "uncertainty"),
    sources=VARIED_RESPONSES,
)

_ALL_WINDOWS = VARIED_RESPONSES | UNFITTED_SERVICE | {"training_scores.*", "arrival_counts.*"}

_WINDOW = (
    Column(
        "window_number",
        "INTEGER",
        "From 1; the last is the window of `policy_results`.",
        minimum=1,
        sources=SPLIT,
    ),
    Column("first_day", "DATE", "Its first test day.", sources=SPLIT),
    Column("last_day", "DATE", "Its last test day.", sources=SPLIT),
)
_POOLED_POLICY = Column("policy", "VARCHAR", "The policy, or 'recommended' for each window's best.")

WINDOW_RESULTS = Table(
    "window_results",
    "How each policy does in each test window, trained on the days just before it; empty with one window.",
    columns=(*_WINDOW, POLICY, FLEET_SIZE, KIND, _CALLS, *LEVEL_COLUMNS, OBJECTIVE, *RECOMMENDATION_COLUMNS),
    key=("window_number", "policy", "fleet_size"),
    sources=_ALL_WINDOWS,
)

WINDOW_COMPARISONS = Table(
    "window_comparisons",
    "`policy_comparisons` for each test window, with that window's own references.",
    columns=(*_WINDOW, POLICY, FLEET_SIZE, *REFERENCE_COLUMNS, *CHANGE_COLUMNS),
    key=("window_number", "policy", "fleet_size", "reference"),
    sources=_ALL_WINDOWS,
)

_POOLED_PRIORITY = Column("priority", "VARCHAR", "'all', or a `simulated_calls.priority_group`.")

POOLED_RESULTS = Table(
    "pooled_results",
    "How each policy does over the calls of all the test windows; empty with one window.",
    columns=(_POOLED_POLICY, FLEET_SIZE, _POOLED_PRIORITY, _CALLS, *level_columns("windows")),
    key=("policy", "fleet_size", "priority"),
    sources=_ALL_WINDOWS,
)

POOLED_COMPARISONS = Table(
    "pooled_comparisons",
    "Each policy's paired difference over all the test windows, from references chosen over all of them.",
    columns=(_POOLED_POLICY, FLEET_SIZE, *REFERENCE_COLUMNS, _POOLED_PRIORITY, *change_columns("windows")),
    key=("policy", "fleet_size", "reference", "priority"),
    sources=_ALL_WINDOWS,
)
