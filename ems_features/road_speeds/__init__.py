"""Speeds from matched traces: which driving counts, the speed to expect, and how far to trust it."""

from ems_features.road_speeds.drives import PATH_COLUMNS, Passes, select_passes
from ems_features.road_speeds.settings import SpeedSettings

__all__ = ["PATH_COLUMNS", "Passes", "SpeedSettings", "select_passes"]
