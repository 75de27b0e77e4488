"""Expected calls per station and local half hour: counts, baselines, the forest and its scores."""
