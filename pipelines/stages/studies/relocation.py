"""The study of moving idle units at fixed intervals."""

from dataclasses import replace

import pandas as pd

from models.studies.relocation.settings import RelocationSettings
from models.studies.relocation.study import checked_fleet_size, run_study
from pipelines.engine.stage import Frames, StageRun
from pipelines.stages.shared.estimates import estimate_rows
from pipelines.stages.shared.service import (
    load_service,
)
from pipelines.stages.shared.simulation_study import StudySetup, simulation_study
from pipelines.stages.shared.stored_policies import weight_rows
from warehouse.tables.study_relocation import (
    STUDY_RELOCATION,
    STUDY_RELOCATION_CURVES,
    STUDY_RELOCATION_HOURS,
    STUDY_RELOCATION_WEIGHTS,
)


@simulation_study(STUDY_RELOCATION, STUDY_RELOCATION_HOURS, STUDY_RELOCATION_WEIGHTS, STUDY_RELOCATION_CURVES)
def relocation(run: StageRun, setup: StudySetup[RelocationSettings]) -> Frames:
    """Train RedCon-DQN and its baselines, and replay the test days under each."""
    service, settings = load_service(run, setup.service), setup.study
    service = replace(service, world=service.world.with_one_unit_a_call())
    training = service.training()
    size = checked_fleet_size(training, settings)
    trial, progress = service.trial(setup.replications), run.progress("Training and replaying the methods")
    found = run_study(training, trial, size, settings, progress)
    learned = {(*case, size): result for case, result in found.learned.items()}
    curves = [(*key, *checkpoint) for key, result in learned.items() for checkpoint in result.curve]
    return {
        STUDY_RELOCATION: estimate_rows(STUDY_RELOCATION, found.overall),
        STUDY_RELOCATION_HOURS: estimate_rows(STUDY_RELOCATION_HOURS, found.by_hour),
        STUDY_RELOCATION_WEIGHTS: weight_rows(
            STUDY_RELOCATION_WEIGHTS, {key: result.parameters for key, result in learned.items()}
        ),
        STUDY_RELOCATION_CURVES: pd.DataFrame(curves, columns=STUDY_RELOCATION_CURVES.column_names),
    }
