"""What Dagster is given: assets, jobs, schedules, the sensor, and its run history."""
