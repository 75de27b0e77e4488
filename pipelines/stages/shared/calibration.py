"""Fitting a loaded service to its training days' records."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_features.errors import InputError
from models.generators.settings import DemandSettings
from models.policies.settings import PolicySettings
from models.service.calibration import Calibrator, ServiceCalibration
from models.service.fitted import LIKELIEST, ServiceFit
from models.service.hospitals import FittedHospitals, fit_hospitals, hospital_numbers
from models.service.known_starts import known_starts
from models.service.records import UnitRecords
from models.service.replays import Recorded
from models.service.slopes import Slopes, fit_slopes
from models.simulator.drives import TransportModel
from models.simulator.service_times import LEAST_RECORDS
from models.simulator.state import NOBODY
from models.simulator.world import World
from models.split import Split
from pipelines.engine.stage import StageRun
from pipelines.stages.shared.service import (
    SERVICE_OPTIONAL_READS,
    Service,
    ServiceSettings,
    hospital_shares,
    unfitted_service,
)
from warehouse.tables.inputs import GPS_FIXES

CALIBRATION_OPTIONAL_READS = (*SERVICE_OPTIONAL_READS, GPS_FIXES)

# The fix nearest to when a unit set off, if there is one within a minute.
_FIXES_AT_DISPATCH = """
    WITH sent AS (
        SELECT call_id, response_seq, unit_id, coalesce(en_route_at, dispatched_at) AS sent_at
        FROM unit_responses WHERE received_at >= $1 AND received_at < $2
    ), fixes AS (
        SELECT vehicle_id, recorded_at, lon, lat FROM gps_fixes
        WHERE recorded_at >= $1 AND recorded_at < $2 + INTERVAL 1 DAY
    ), around AS (
        FROM sent ASOF JOIN fixes ON unit_id = vehicle_id AND sent_at >= recorded_at
        UNION ALL
        FROM sent ASOF JOIN fixes ON unit_id = vehicle_id AND sent_at < recorded_at
    )
    SELECT call_id, response_seq, lon AS unit_lon, lat AS unit_lat FROM around
    WHERE epoch(recorded_at) - epoch(sent_at) BETWEEN -60 AND 30
    QUALIFY row_number() OVER (
        PARTITION BY call_id, response_seq ORDER BY abs(epoch(recorded_at) - epoch(sent_at)), recorded_at
    ) = 1
"""


class CalibrationResult(NamedTuple):
    """All that `calibrate` fits. `slopes` is None if the drives were not calibrated."""

    calibration: ServiceCalibration
    slopes: Slopes | None
    hospitals: FittedHospitals
    transports: pd.DataFrame
    """For each training call, as `fit_hospitals` takes them, with its `destination`."""

    @property
    def fits(self) -> dict[str, ServiceFit]:
        """The likeliest fit and its variations, by name."""
        return {LIKELIEST: self.calibration.fit, **self.calibration.variations}


def calibration_settings(settings: ServiceSettings) -> ServiceSettings:
    """The settings without those that must not affect the fit: fleet sizes, policies and demand."""
    fleet = settings.fleet.model_copy(update={"ambulances": None, "critical_care": (), "roster": None})
    return settings._replace(fleet=fleet, policies=PolicySettings(), demand=DemandSettings())


def fitted_service(run: StageRun, settings: ServiceSettings, split: Split, rates: pd.DataFrame) -> Service:
    """As `load_service`, but fitted afresh on any split. It also reads `CALIBRATION_OPTIONAL_READS`."""
    recorded = unfitted_service(run, calibration_settings(settings), split, rates)
    return unfitted_service(run, settings, split, rates).with_fits(calibrate(run, recorded).fits)


def calibrate(run: StageRun, service: Service) -> CalibrationResult:
    """Fit the drives, hospital choice and posts of an `unfitted_service` under `calibration_settings`."""
    world, records, rules = service.training().world, service.records, service.settings.rules
    calls = service.calls[: len(world.received_s)].join(records.by_call, on="call_id")
    is_wanted = records.drive_start != "received" if rules.calibrate is None else rules.calibrate
    if is_wanted and calls["driving_s"].count() < LEAST_RECORDS:
        if rules.calibrate:
            raise InputError(
                f"rules.calibrate is on, but fewer than {LEAST_RECORDS} training-day calls record an "
                "arrival. Map calls.columns.on_scene_at and en_route_at, or turn it off."
            )
        is_wanted = False
    starts = known_starts(_with_fixes(run, records), world, service.router, calls, service.hospitals)
    rank_count, slopes = len(service.settings.priorities), None
    if is_wanted:
        routed_s, known_s, rank = (
            starts.drives[name].to_numpy() for name in ("routed_s", "drive_s", "priority_rank")
        )
        slopes = fit_slopes(routed_s, known_s, rank, rank_count)
    transports = calls[["destination", "transport_s", "handover_s"]].assign(
        hospital=hospital_numbers(calls["destination"], service.hospitals)
    )
    hospitals = _fit_hospitals(service, world, transports, slopes)
    transport = TransportModel() if rules.calibrate is False else hospitals.transport
    world = replace(
        world, drives=world.drives._replace(transport=transport), hospital_choice=hospitals.choice
    )
    # One arrival that was logged hours late must not lengthen every drive.
    drive_s = calls["driving_s"].clip(upper=max(3600, 10 * np.nan_to_num(calls["driving_s"].median())))
    recorded = Recorded(
        drive_s=drive_s.to_numpy(),
        response_s=calls["response_s"].to_numpy(),
        jobs=records.jobs.reindex(records.first_units[calls["call_id"]]),
        drive_start=records.drive_start,
        priority_rank=world.priority_rank,
        rank_count=rank_count,
        seed=service.settings.seed,
    )
    calibrator = Calibrator(world, service.layout, records, starts.bases, slopes, recorded)
    return CalibrationResult(calibrator.run(), slopes, hospitals, transports)


def _with_fixes(run: StageRun, records: UnitRecords) -> UnitRecords:
    """The records, with each unit's place at dispatch taken from GPS where the export has none."""
    if not run.has(GPS_FIXES) or (fixes := run.query(_FIXES_AT_DISPATCH, [records.start, records.end])).empty:
        return records
    found = records.responses[["call_id", "response_seq"]].merge(fixes, how="left")
    places = {name: records.responses[name].fillna(found[name]) for name in ("unit_lon", "unit_lat")}
    return replace(records, responses=records.responses.assign(**places))


def _fit_hospitals(
    service: Service, world: World, transports: pd.DataFrame, slopes: Slopes | None
) -> FittedHospitals:
    rules = service.settings.rules
    if not world.has_hospitals:
        return FittedHospitals("nearest", None, TransportModel())
    if not rules.use_recorded_times:
        transports = transports.assign(hospital=NOBODY, transport_s=np.nan)
    if rules.handover_s is not None:
        transports = transports.assign(handover_s=np.nan)
    return fit_hospitals(
        world.to_hospitals_s(np.arange(len(transports))),
        transports,
        shares=hospital_shares(rules, service.hospitals),
        likely_factor=float(world.service_times.priority_shares @ slopes.factor) if slopes else 1.0,
    )
