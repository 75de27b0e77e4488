"""Stages that fit the simulated service to the training days' records."""

import numpy as np
import pandas as pd

from ems_features.recognise.units import guess_dispatch_en_route
from models.service.roster import STEP_S, WEEK_HOURS, shared_unit_ids, weekly_units
from models.service.slopes import PRIOR_SLOPE
from models.simulator.rules import Rules
from models.simulator.service_times import (
    CORE_QUANTITIES,
    LEAST_RECORDS,
    LONGEST_S,
    describe,
    fit_service_times,
    keeps_jobs_whole,
)
from models.simulator.state import NOBODY
from models.split import Split
from pipelines.engine.stage import Frames, StageRun, stage
from pipelines.stages.shared.calibration import (
    CALIBRATION_OPTIONAL_READS,
    CalibrationResult,
    calibrate,
    calibration_settings,
)
from pipelines.stages.shared.call_history import load_calls, load_rates, load_records
from pipelines.stages.shared.service import (
    UNCALIBRATED_READS,
    Service,
    ServiceSettings,
    check_service,
    priority_names,
    service_settings,
    unfitted_service,
)
from pipelines.stages.shared.stored_policies import weight_rows
from warehouse.tables.demand import EVALUATION_DAYS
from warehouse.tables.inputs import CALLS, HOSPITALS, STATIONS, UNIT_RESPONSES
from warehouse.tables.service import (
    DRIVE_CALIBRATION,
    HOSPITAL_CHOICE,
    RECORDED_POSTS,
    RECORDED_ROSTER,
    SERVICE_FITS,
    SERVICE_TIMES,
)

_NOTABLE_SHARE = 0.02
# Beyond this, the simulator cannot make its drives as short as the recorded ones.
_MOST_DRIVE_GAP = 0.05


@stage(
    group="policies",
    reads=[CALLS, UNIT_RESPONSES, EVALUATION_DAYS, STATIONS],
    optional_reads=[HOSPITALS],
    writes=[SERVICE_TIMES],
    settings=lambda config: (config.rules, priority_names(config)),
    is_model=True,
)
def service_times(run: StageRun, settings: tuple[Rules, tuple[str, ...]]) -> Frames:
    """Fit the dispatch delay and the turnout, scene and handover times to the training days."""
    (rules, priorities), split = settings, Split.from_days(run.read(EVALUATION_DAYS))
    calls = load_calls(run, split.train_start, split.test_start).join(
        load_records(run, split).by_call, on="call_id"
    )
    has_hospitals = run.has(HOSPITALS)
    times = describe(
        fit_service_times(rules, calls, len(priorities), has_hospitals=has_hospitals), priorities
    )
    used = list(CORE_QUANTITIES)
    if keeps_jobs_whole(rules, calls, has_hospitals=has_hospitals):
        used = ["dispatch_delay_s", "turnout_s"]
        cause = "Too few transports are timed" if has_hospitals else "There are no [hospitals]"
        run.note(
            f"{cause}, so a unit stays at the scene for the whole of its recorded time from arrival to "
            "being free. To simulate transports with assumed times, set rules.transport_share."
        )
    for is_listed, words in (
        (times["source"].str.startswith("records"), "Drawn from the training days' records"),
        ((times["source"] == "default") & times["quantity"].isin(used), "Assumed by default"),
    ):
        if is_listed.any():
            run.note(f"{words}: {', '.join(times.loc[is_listed, 'quantity'].unique())}.")
    return {SERVICE_TIMES: times}


@stage(
    group="policies",
    reads=[UNIT_RESPONSES, EVALUATION_DAYS],
    writes=[RECORDED_ROSTER],
    settings=lambda config: (bool(config.fleet.roster), config.fleet.is_given),
    is_model=True,
)
def recorded_roster(run: StageRun, settings: tuple[bool, bool]) -> Frames:
    """Infer the usual week's units on duty from the jobs that each did."""
    is_asked_for, is_overridden = settings
    records = load_records(run, Split.from_days(run.read(EVALUATION_DAYS)))
    if records.duty is None:
        if is_asked_for and not is_overridden:
            run.warn(f"No roster can be inferred, so today's practice is not simulated. {records.obstacle}")
        else:
            instead = " The fleet under [fleet] is assumed, and may not be the real one." * is_overridden
            run.note(f"No roster can be inferred from the records. {records.obstacle}{instead}")
        return {RECORDED_ROSTER: pd.DataFrame(columns=RECORDED_ROSTER.column_names)}
    units = weekly_units(records.duty).ravel()
    by_hour = units.reshape(7, 24).mean(axis=0)
    fewest, most = round(by_hour.min()), round(by_hour.max())
    when = (
        "all hours" if fewest == most else f"{by_hour.argmin():02}:00 and {most} at {by_hour.argmax():02}:00"
    )
    words = f"The records show {units.sum() / 7:,.0f} unit-hours a day: {fewest} on duty at {when}"
    # The results are labelled with this peak, so a reader must be able to find it.
    if (peak := round(units.max())) > most:
        words += f" on average, and {peak} in the week's busiest hour"
    words += "; see recorded_roster."
    if is_overridden:
        words += " The fleet under [fleet] is simulated in its place."
    elif not is_asked_for:
        words += ' To simulate it, set fleet.roster = "recorded".'
    run.note(words)
    if len(holes := records.duty.clock[~records.duty.is_recorded]):
        run.warn(
            f"No unit has a job in {len(holes) * STEP_S / 3600:,.0f} hours of the training days, first on "
            f"{holes[0]:%F}, so the export seems incomplete there. The roster is inferred from the rest."
        )
    if (days := round((records.end - records.start) / pd.Timedelta(days=1))) < 7:
        run.warn(f"The roster rests on {days} training days. The other weekdays are given their average.")
    sent = records.responses.dropna(subset="dispatched_at")
    if (share := sent["unit_id"].isna().mean()) > _NOTABLE_SHARE:
        run.warn(
            f"{share:.0%} of the responses name no unit. If other vehicles made them, the roster lacks those."
        )
    if shared := shared_unit_ids(records.responses):
        named = ", ".join(shared[:3]) + f" and {len(shared) - 3} more" * (len(shared) > 3)
        run.warn(
            f"Several vehicles seem to share a unit id, as its jobs often overlap: {named}. Each id counts "
            "as one vehicle, so the roster may have too few. Check calls.columns.unit_id, or set "
            "fleet.shifts."
        )
    if repaired := int(records.jobs["is_repaired"].sum()):
        say = run.warn if repaired > _NOTABLE_SHARE * len(records.jobs) else run.note
        say(
            f"{repaired:,} of {len(records.jobs):,} jobs have no end, last over {LONGEST_S / 3600:g} hours "
            "or overlap the same unit's next. For the roster, each was given the usual length or cut short."
        )
    hours = np.arange(WEEK_HOURS)
    return {RECORDED_ROSTER: pd.DataFrame({"weekday": hours // 24 + 1, "hour": hours % 24, "units": units})}


@stage(
    group="policies",
    reads=UNCALIBRATED_READS,
    optional_reads=CALIBRATION_OPTIONAL_READS,
    writes=[DRIVE_CALIBRATION, HOSPITAL_CHOICE, RECORDED_POSTS, SERVICE_FITS],
    settings=lambda config: calibration_settings(service_settings(config)),
    check=check_service,
    is_model=True,
    needs_simulator=True,
)
def drive_calibration(run: StageRun, settings: ServiceSettings) -> Frames:
    """Fit the drives, the choice of hospital, the breaks and today's posting."""
    split = Split.from_days(run.read(EVALUATION_DAYS))
    service = unfitted_service(run, settings, split, load_rates(run, split))
    fitted = calibrate(run, service)
    return {
        DRIVE_CALIBRATION: _drive_rows(run, service, fitted),
        HOSPITAL_CHOICE: _hospital_rows(run, service, fitted),
        RECORDED_POSTS: _post_rows(run, service, fitted),
        SERVICE_FITS: weight_rows(
            SERVICE_FITS, {(name,): fit.to_arrays() for name, fit in fitted.fits.items()}
        ),
    }


def _drive_rows(run: StageRun, service: Service, fitted: CalibrationResult) -> pd.DataFrame:
    if fitted.slopes is None:
        return pd.DataFrame(columns=DRIVE_CALIBRATION.column_names)
    table = fitted.calibration.by_priority.assign(priority=service.settings.priorities)
    used = table[service.world.service_times.priority_shares > 0]
    lines = "; ".join(
        f"{row.fixed_s:,.0f} s + {row.factor:.2f} × routed time{_for_priority(row.priority)} (slope "
        f"{row.factor_low:.2f} to {row.factor_high:.2f}, from {row.known_start_drives:,} drives with a "
        "known start)"
        for row in used.itertuples()
    )
    run.note(
        f"A drive to a call takes {lines}. The fixed times were fitted under "
        f"{fitted.calibration.fleet_words}."
    )
    if table["known_start_drives"].sum() < LEAST_RECORDS:
        run.warn(
            f"Few drives have a known start, so the slope leans on its prior of {PRIOR_SLOPE:g} and savings "
            "are uncertain. Supply the units' GPS, their place at dispatch or their destinations, or more "
            "training days."
        )
    shares = service.world.service_times.priority_shares
    left_over_s = shares @ (table["fixed_s"] - fitted.slopes.fixed_s)
    if left_over_s > 0.2 * shares @ table["recorded_s"]:
        run.note(
            f"The fixed times are {left_over_s:,.0f} s longer than the drives with a known start suggest. "
            "Real units may be farther from calls than the simulated ones; no policy is credited with "
            "mending that."
        )
    for row in used[used["calibrated_s"] > (1 + _MOST_DRIVE_GAP) * used["recorded_s"]].itertuples():
        run.warn(
            f"With no fixed time, drives{_for_priority(row.priority)} still take {row.calibrated_s:,.0f} s "
            f"against {row.recorded_s:,.0f} s recorded. Real units wait nearer to calls; the stations may "
            "lack some posts."
        )
    return table


def _for_priority(priority: object) -> str:
    return "" if priority == "all" else f" for priority {priority}"


def _hospital_rows(run: StageRun, service: Service, fitted: CalibrationResult) -> pd.DataFrame:
    world, (source, choice, _), transports = service.training().world, fitted.hospitals, fitted.transports
    if not world.has_hospitals:
        return pd.DataFrame(columns=HOSPITAL_CHOICE.column_names)
    routed_s = world.to_hospitals_s(np.arange(len(transports)))
    transport = fitted.calibration.fit.drives.transport
    nearest = np.eye(routed_s.shape[1])[routed_s.argmin(axis=1)]
    chances = choice.chances(routed_s) if choice else nearest
    how = {
        "destinations": "as the recorded destinations show",
        "config": "in the shares of rules.hospital_shares",
        "transport times": "by a choice fitted to the recorded transport times, as no destination is named",
        "nearest": "by the shortest drive, as the records show nothing else",
    }
    run.note(f"Patients are taken to hospitals {how[source]}; see hospital_choice.")
    unknown = transports["destination"].notna() & (transports["hospital"] == NOBODY)
    if unknown.sum() > _NOTABLE_SHARE * transports["destination"].count():
        run.warn(
            f"{unknown.sum():,} of {transports['destination'].count():,} destinations match no name or id "
            "in the hospitals' file, and count as not named. Compare unit_responses.destination with the "
            "table hospitals."
        )
    mean_routed_s = (chances * routed_s).sum(axis=0) / np.maximum(chances.sum(axis=0), 1e-300)
    return service.hospitals[["hospital_id", "name"]].assign(
        source=source,
        share=chances.mean(axis=0),
        nearest_share=nearest.mean(axis=0),
        transport_s=transport.fixed_s + transport.factor * mean_routed_s,
        handover_s=world.service_times.mean("handover_s") * (choice.handover_factor if choice else 1.0),
    )


def _post_rows(run: StageRun, service: Service, fitted: CalibrationResult) -> pd.DataFrame:
    fleet, rules, stations = fitted.calibration.fit.fleet, service.settings.rules, service.layout.stations
    if fleet is None:
        return pd.DataFrame(columns=RECORDED_POSTS.column_names)
    preference = fleet.practice.preference
    if preference is None:
        run.note("The records show that each unit returns to a base; see recorded_posts.")
    elif fitted.slopes:
        run.note(
            "The records show no bases, so where units wait was fitted to the recorded drives; "
            "see recorded_posts."
        )
    else:
        run.warn(
            "Where units wait today is assumed from where the calls are, as no drives were fitted (see "
            "rules.calibrate). A saving against as_recorded rests on that assumption; see recorded_posts."
        )
    if ends := [
        fit.fleet.unavailable_share
        for name, fit in fitted.fits.items()
        if fit.fleet and "unavailable" in name
    ]:
        run.note(
            f"Units on duty seem to be unavailable {fleet.unavailable_share:.0%} of the time "
            f"({min(ends):.0%} to {max(ends):.0%}). A fleet set under [fleet] loses no such time unless "
            "rules.unavailable_share is set."
        )
    en_route = guess_dispatch_en_route(service.records.responses)
    if en_route and en_route.applies and not rules.dispatch_en_route:
        found = (
            "The records show that real units need not"
            if en_route.evidence
            else "The records cannot tell whether real units must"
        )
        run.warn(
            f"Simulated units must reach a station before their next call. {found}, and the rule makes "
            "savings larger. Unless it holds in your service, set rules.dispatch_en_route = true."
        )
    weights = fleet.units.sum(axis=0) if preference is None else preference
    return stations[["station_id", "name"]].assign(is_base=preference is None, weight=weights / weights.sum())
