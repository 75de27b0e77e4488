"""The study of which unit goes to which waiting call."""

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from models.policies.training import Training
from models.studies.dispatch import study as dispatch_study
from models.studies.dispatch.fleet import choose_fleet_size, queued_share
from models.studies.dispatch.settings import DispatchSettings
from models.studies.dispatch.windows import CellGrid
from pipelines.engine.stage import Frames, StageRun
from pipelines.stages.shared.estimates import estimate_rows
from pipelines.stages.shared.service import (
    load_service,
)
from pipelines.stages.shared.simulation_study import StudySetup, simulation_study
from pipelines.stages.shared.stored_policies import weight_rows
from warehouse.tables.study_dispatch import (
    STUDY_DISPATCH,
    STUDY_DISPATCH_CURVES,
    STUDY_DISPATCH_PARTS,
    STUDY_DISPATCH_WEIGHTS,
)

if TYPE_CHECKING:
    from models.studies.dispatch.maqr import TrainedQNetwork

_FEW_QUEUE, _MOST_QUEUE = 0.05, 0.8


@simulation_study(
    STUDY_DISPATCH,
    STUDY_DISPATCH_PARTS,
    STUDY_DISPATCH_WEIGHTS,
    STUDY_DISPATCH_CURVES,
    replications=lambda config: config.studies.dispatch.replications,
)
def dispatch(run: StageRun, setup: StudySetup[DispatchSettings]) -> Frames:
    """Compare MAQR with simple ways of pairing units with waiting calls."""
    from models.studies.dispatch.maqr import train

    service, settings = load_service(run, setup.service), setup.study
    service = replace(service, world=service.world.with_one_unit_a_call())
    training = service.training()
    size = choose_fleet_size(training, settings)
    _note_fleet(run, training, size, settings)
    grid, homes = CellGrid.fit(training, settings.cell_m), training.start(size)
    learned = {
        name: train(
            training, grid, homes, settings, replays=replays, progress=run.progress(f"Training {name}")
        )
        for name, replays in dispatch_study.LEARNERS.items()
    }
    methods = dispatch_study.methods(
        {name: fit.weights for name, fit in learned.items()}, settings, training.seed
    )
    trial, progress = service.trial(setup.replications), run.progress("Replaying the test days")
    results = dispatch_study.replay(trial, grid, homes, methods, settings, progress=progress)

    rows, parts = dispatch_study.result_rows(results), dispatch_study.part_rows(results)
    ranked = sorted(rows, key=lambda row: row["mean_wait_s"].value)
    ranking = ", ".join(f"{row['method']} {row['normalised_wait'].value:.1f}" for row in ranked)
    run.note(f"Waiting time, with random at 100: {ranking}.")
    return {
        STUDY_DISPATCH: estimate_rows(STUDY_DISPATCH, [row | {"fleet_size": size} for row in rows]),
        STUDY_DISPATCH_PARTS: estimate_rows(
            STUDY_DISPATCH_PARTS, [row | {"fleet_size": size} for row in parts]
        ),
        **_learner_frames(learned, grid),
    }


def _note_fleet(run: StageRun, training: Training, size: int, settings: DispatchSettings) -> None:
    share = queued_share(training, size, settings)
    source = (
        "as set" if settings.fleet_size else f"the size that comes closest to {settings.queued_share:.0%}"
    )
    run.note(
        f"With a fleet of {size}, {share:.0%} of the training calls find no unit available when the nearest "
        f"is sent at once ({source})."
    )
    if share < _FEW_QUEUE:
        run.warn(
            "So few calls queue that their order hardly matters. Lower studies.dispatch.fleet_size, or "
            "raise the demand."
        )
    elif share > _MOST_QUEUE:
        run.warn(
            "The queue seldom clears, so waits may grow with the number of days. Raise "
            "studies.dispatch.fleet_size."
        )
    if training.world.fleet.roster:
        run.note("The roster is not used: this study's units go off and on line at random.")


def _learner_frames(learned: dict[str, "TrainedQNetwork"], grid: CellGrid) -> Frames:
    weights = {(name,): fit.weights | {"cell_centres_m": grid.centres_m} for name, fit in learned.items()}
    curves = [(name, *checkpoint) for name, fit in learned.items() for checkpoint in fit.curve]
    return {
        STUDY_DISPATCH_WEIGHTS: weight_rows(STUDY_DISPATCH_WEIGHTS, weights),
        STUDY_DISPATCH_CURVES: pd.DataFrame(curves, columns=STUDY_DISPATCH_CURVES.column_names),
    }
