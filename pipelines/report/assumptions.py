"""What the simulated service was taken to be."""

from models.policies.references import AS_RECORDED
from models.service.fitted import LIKELIEST
from pipelines.report import wording as say
from pipelines.report.blocks import Block, Bullets, Cell, Details, Grid, Row, Section, Text
from pipelines.report.comparison import Comparison
from pipelines.report.headline import target_words
from pipelines.report.snapshot import ReportData, pipeline_notes

_QUANTITIES = {
    "dispatch_delay_s": "From the call to dispatch",
    "turnout_s": "From dispatch to driving",
    "scene_before_transport_s": "At the scene, before transport",
    "scene_without_transport_s": "At the scene, with no transport",
    "handover_s": "At the hospital",
    "transport_share": "Patients taken to hospital",
    "turnout_on_road_s": "From dispatch to driving, if already on the road",
    "cancelled_share": "Calls cancelled before arrival",
    "second_unit_s": "Time of further ambulances, per call",
}
_HOSPITAL_CHOICES = {
    "destinations": "Patients go to hospitals as the recorded destinations show.",
    "config": "Patients go to hospitals in the shares set by the analyst.",
    "transport times": "No destination is recorded, so the hospital is inferred from the transport times.",
    "nearest": "Patients go to the nearest hospital.",
}
_SOURCES = {"config": "set by the analyst", "default": "assumed"}


def assumptions_section(snapshot: ReportData, comparison: Comparison | None) -> Section:
    """The simulation's rules and service times, and the run's notes."""
    blocks: list[Block] = []
    if comparison:
        blocks.append(Row([Bullets(_rules(snapshot, comparison)), _service_times(snapshot)]))
    if notes := pipeline_notes(snapshot, warnings=False):
        blocks.append(Details("Notes from the run, for the analyst", [Bullets(notes)]))
    if blocks:
        privacy = (
            "This file holds no call's number, address or exact place. Calls are counted by area, and areas "
            "with few calls are widened or left blank."
        )
        blocks.append(Text(privacy, "small"))
    return Section("assumptions", "Assumptions", "What was assumed", blocks)


def _rules(snapshot: ReportData, comparison: Comparison) -> list[str]:
    rules, fleet = snapshot.config["rules"], snapshot.config["fleet"]
    ambulances = say.counted(comparison.fleet_size, "ambulance")
    roster = "the roster" if fleet["shifts"] else "a usual week of shifts inferred from the records"
    found = [
        f"A response runs from the call to arrival at the door, and is on time "
        f"within {target_words(snapshot)}.",
        f"Crews follow {roster}, with at most {ambulances} on duty."
        if snapshot.has("simulated_shifts")
        else f"The fleet of {ambulances} is on duty day and night, with no shift changes.",
        f"Crews on duty cannot be sent for {unavailable:.0%} of their time, as on breaks."
        if (unavailable := _unavailable_share(snapshot))
        else "Crews on duty take no breaks.",
        "Each call gets the nearest available ambulance. When none is, calls wait in order of "
        f"{rules['queue']}.",
        f"An ambulance on its way back to a station can{'not' * (not rules['dispatch_en_route'])} be sent.",
        f"Waiting ambulances may be moved, at most {rules['max_moves_per_call']:g} times a call."
        if rules["move_up"]
        else "Waiting ambulances are never moved between stations.",
        "Driving times are learned from GPS traces."
        if snapshot.has("road_speeds")
        else "Driving times come from each road's class, with no traffic, as there are no GPS traces.",
        _drives(snapshot),
        "Crews always go where the policy sends them.",
    ]
    if weights := snapshot.config["policies"].get("priority_weights"):
        counts = say.listed([f"{weight:g} for priority {code}" for code, weight in weights.items()])
        found.append(f"In tuning and ranking the policies, a call counts {counts}, and otherwise 1.")
    if rules["diversion"]:
        found.append("An ambulance on its way to a call can be diverted to a more urgent one.")
    found += _transports(snapshot)
    if snapshot.config["demand"]["training"] != "recorded":
        found.append("Policies were trained on generated calls.")
    return found


def _unavailable_share(snapshot: ReportData) -> float:
    """The fitted share applies only under the recorded roster."""
    fitted = "SELECT weights[1] AS share FROM service_fits WHERE variation = ? AND parameter = ?"
    if AS_RECORDED in set(snapshot.read("policy_results")["policy"]) and snapshot.has("service_fits"):
        return float(snapshot.query(fitted, LIKELIEST, "unavailable_share")["share"].sum())
    return float(snapshot.config["rules"].get("unavailable_share") or 0)


def _drives(snapshot: ReportData) -> str:
    if not snapshot.has("drive_calibration"):
        return "Drives take those times exactly, and are not fitted to recorded drives."
    known = int(snapshot.read("drive_calibration")["known_start_drives"].sum())
    return (
        "Drives to calls are then fitted to the recorded ones. How they grow with distance, which sets the "
        f"size of a saving, rests on {say.counted(known, 'drive')} whose start is known."
    )


def _transports(snapshot: ReportData) -> list[str]:
    shares = snapshot.query("SELECT source, mean FROM service_times WHERE quantity = 'transport_share'")
    if not shares["mean"].any():
        is_whole = shares["source"].str.startswith("records").all()
        whole = ": an ambulance stays at the scene for the rest of its recorded job" * bool(is_whole)
        return [f"Transports to hospital are not simulated{whole}."]
    if not snapshot.has("hospitals"):
        return ["No hospitals were supplied, so nobody is transported and ambulances are free too soon."]
    sources = snapshot.read("hospital_choice")["source"] if snapshot.has("hospital_choice") else ["nearest"]
    return [_HOSPITAL_CHOICES[source] for source in set(sources)]


def _service_times(snapshot: ReportData) -> Grid:
    times = snapshot.read("service_times")
    # The catch-all priority is listed even where no call has it.
    times = times[
        (times["priority"] != "other") | (times["source"] == "records") | (times["priority"].nunique() == 1)
    ]
    rows: list[list[str | Cell]] = []
    for quantity, own in times.groupby("quantity", sort=False):
        form = say.clock if quantity.endswith("_s") else "{:.0%}".format
        means = " to ".join(dict.fromkeys([form(own["mean"].min()), form(own["mean"].max())]))
        sources = sorted({_SOURCES.get(source, "from the records") for source in own["source"]})
        rows.append([_QUANTITIES.get(quantity, say.plain(quantity)), Cell(means, ", ".join(sources))])
    return Grid(
        "The steps of a call", ["Step", "Average"], rows, "Minutes and seconds; a span is over priorities."
    )
