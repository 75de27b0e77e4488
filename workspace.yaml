# `dagster dev` shows the region of $EMS_CONFIG or ./ems.toml, and failing those the demo city.
load_from:
  - python_module:
      module_name: pipelines.workspace
      location_name: ems
