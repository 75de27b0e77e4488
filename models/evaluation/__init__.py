"""Replaying the test days under a policy, scoring it, and checking the simulation against the records."""
