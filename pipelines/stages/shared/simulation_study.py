"""Declaring a study that runs the simulator on the fitted service."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from pipelines.engine.stage import Frames, Stage, StageRun, study
from pipelines.stages.shared.service import (
    SERVICE_OPTIONAL_READS,
    SERVICE_READS,
    ServiceSettings,
    service_settings,
)
from warehouse.schema import Table

if TYPE_CHECKING:
    from pipelines.config.schema import Config

Section = TypeVar("Section")


class StudySetup(NamedTuple, Generic[Section]):
    """The settings that a simulation study is given. Changing any of them makes its tables stale."""

    service: ServiceSettings
    replications: int
    study: Section
    """Its section under [studies], or None if it has none."""
    extra: Any


def simulation_study(
    *writes: Table,
    also_reads: Sequence[Table] = (),
    replications: Callable[["Config"], int] = lambda config: config.evaluation.replications,
    extra: Callable[["Config"], Any] = lambda config: None,
    check: Callable[["Config"], None] | None = None,
) -> Callable[[Callable[[StageRun, StudySetup[Any]], Frames]], Stage]:
    """Like `study`, for one that calls `load_service`. `extra` picks any other settings that it needs."""
    return lambda compute: study(
        reads=[*SERVICE_READS, *also_reads],
        optional_reads=SERVICE_OPTIONAL_READS,
        writes=writes,
        settings=lambda config: StudySetup(
            service_settings(config), replications(config), config.studies.of(compute.__name__), extra(config)
        ),
        check=check,
        needs_simulator=True,
    )(compute)
