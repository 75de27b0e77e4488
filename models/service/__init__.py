"""Fitting the simulated service to the records, and checking it against them."""
