"""Generators of calls, fitted to the training days, and their scores against the test days."""
