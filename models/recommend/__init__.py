"""Advice on a live state of the fleet, from the policies that the simulator evaluated."""
