"""Telling someone that a run failed."""
