# Read by a plain `dagster dev` in a clone. `ems run` and `ems ui` keep their own in the store.
telemetry:
  enabled: false
nux:
  enabled: false
