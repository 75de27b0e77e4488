"""Generators of calls, fitted to the training days."""
