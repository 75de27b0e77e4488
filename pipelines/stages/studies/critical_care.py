"""The study of a second fleet that answers the critical calls."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ems_features.arrays import Bools
from ems_features.errors import InputError
from models.simulator.fleet import StationNames
from models.simulator.service_times import LONGEST_S
from models.studies.critical_care.regions import car_world, count_calls, forecast_calls
from models.studies.critical_care.settings import CriticalCareSettings
from pipelines.engine.stage import Frames, StageRun
from pipelines.stages.shared.estimates import estimate_rows
from pipelines.stages.shared.service import (
    Service,
    load_service,
)
from pipelines.stages.shared.simulation_study import StudySetup, simulation_study
from pipelines.stages.shared.stored_policies import weight_rows
from warehouse.tables.inputs import STATIONS
from warehouse.tables.study_critical_care import (
    STUDY_CRITICAL_CARE,
    STUDY_CRITICAL_CARE_CURVES,
    STUDY_CRITICAL_CARE_HOURS,
    STUDY_CRITICAL_CARE_WEIGHTS,
)

if TYPE_CHECKING:
    from pipelines.config.schema import Config

_FEW_CALLS = 200


def _check(config: "Config") -> None:
    missing = []
    if not (config.calls and config.calls.critical):
        missing.append(
            'the codes of the critical calls under [calls], such as critical = ["E", "D"] (they are read '
            "from the column calls.columns.priority)"
        )
    if not config.fleet.critical_care:
        missing.append("the numbers of cars under [fleet], such as critical_care = [4, 6]")
    if missing:
        raise InputError(f"The study critical_care lacks settings. Add {', and '.join(missing)}.")


@simulation_study(
    STUDY_CRITICAL_CARE,
    STUDY_CRITICAL_CARE_HOURS,
    STUDY_CRITICAL_CARE_WEIGHTS,
    STUDY_CRITICAL_CARE_CURVES,
    extra=lambda config: config.forecast,
    check=_check,
)
def critical_care(run: StageRun, setup: StudySetup[CriticalCareSettings]) -> Frames:
    """Place a second fleet for the critical calls, by a score network and by its rivals."""
    cars = _car_service(run, load_service(run, setup.service), setup)
    from models.studies.critical_care.study import RECORDED, run_study

    recorded_s = cars.calls["recorded_response_s"].to_numpy(dtype=float, na_value=np.nan)
    is_usable = (recorded_s <= LONGEST_S) & setup.service.demand.is_test_as_recorded
    found = run_study(
        cars.training(),
        cars.trial(setup.replications),
        np.where(is_usable, recorded_s, np.nan),
        setup.study,
        run.progress,
    )
    if any(row["method"] == RECORDED for row in found.rows):
        run.note(
            "The `recorded` responses are another fleet's: the real one, with its own size, stations and "
            "delays. They are no measure of how well cars are placed."
        )
    else:
        run.note("There is no `recorded` row, as the test calls are generated or record no response.")
    learned = {arm: fit.parameters for arm, fit in found.fits.items()}
    curves = [(*arm, *point) for arm, fit in found.fits.items() for point in fit.curve]
    return {
        STUDY_CRITICAL_CARE: estimate_rows(STUDY_CRITICAL_CARE, found.rows),
        STUDY_CRITICAL_CARE_HOURS: estimate_rows(STUDY_CRITICAL_CARE_HOURS, found.hours),
        STUDY_CRITICAL_CARE_WEIGHTS: weight_rows(STUDY_CRITICAL_CARE_WEIGHTS, learned),
        STUDY_CRITICAL_CARE_CURVES: pd.DataFrame(curves, columns=STUDY_CRITICAL_CARE_CURVES.column_names),
    }


def _car_service(run: StageRun, service: Service, setup: StudySetup[CriticalCareSettings]) -> Service:
    """The same region and days, with the critical calls alone and their own forecast."""
    stations, is_critical = run.read(STATIONS), service.calls["is_critical"].to_numpy(dtype=bool)
    calls = service.calls[is_critical]
    _check_calls(run, service, calls)
    world = car_world(
        service.world,
        is_critical,
        sizes=setup.service.fleet.critical_care,
        is_post=_posts(service, stations, setup.study),
        training_end_s=float(service.test_day_edges_s[0]),
        scene_s=setup.study.scene_s,
    )
    counts = count_calls(world, service.split, run.timezone)
    expected = forecast_calls(
        counts, stations, service.split.test_start, setup.extra, seed=setup.service.seed
    )
    return replace(service, world=replace(world, expected_calls=expected), calls=calls)


def _check_calls(run: StageRun, service: Service, critical: pd.DataFrame) -> None:
    for days, inside in (("training", service.split.in_training), ("test", service.split.in_test)):
        count = int(inside(critical["received_at"]).sum())
        if not count:
            codes = service.calls.loc[inside(service.calls["received_at"]), "priority"].value_counts()
            raise InputError(
                f"No call of the {days} days is critical. Add the codes of the critical calls to "
                f"calls.critical; the commonest on those days are: {', '.join(codes.index[:10]) or 'none'}."
            )
        if count < _FEW_CALLS:
            run.warn(
                f"Only {count} calls of the {days} days are critical, so the cars' figures rest on little. "
                "Raise evaluation.train_days and evaluation.test_days, or add codes to calls.critical."
            )


def _posts(service: Service, stations: pd.DataFrame, settings: CriticalCareSettings) -> Bools:
    if settings.stations is None:
        return np.asarray(service.world.fleet.capacity > 0)
    named = dict.fromkeys(settings.stations, 1)
    return np.asarray(StationNames(stations).per_station(named, "studies.critical_care.stations", 0) > 0)
