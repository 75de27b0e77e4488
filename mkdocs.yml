site_name: ems-features
theme:
  name: readthedocs
  highlightjs: false # It would be loaded from the internet.
extra_css: [site.css]
markdown_extensions:
  - toc:
      permalink: true
hooks: [docs/front_pages.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Starting: [install.md, tutorial.md, your-region.md, inputs.md, openstreetmap.md, service.md, demo-city.md]
  - Deciding: [report.md, what-ifs.md, recommend.md]
  - Analysing: [warehouse.md, sql.md, features.md, python.md, studies.md]
  - Operating: [operations.md, history.md, privacy.md, monitoring.md, upgrading.md, cluster.md]
  - Looking up: [commands.md, configuration.md, data-dictionary.md, glossary.md]
  - Methods:
      - methods/network.md
      - methods/matching.md
      - methods/travel-times.md
      - methods/road-priority.md
      - methods/forecasts.md
      - methods/generators.md
      - methods/simulator.md
      - methods/service-fit.md
      - methods/validation.md
      - methods/policies.md
      - methods/evaluation.md
      - methods/critical-care.md
      - methods/dispatch.md
      - methods/relocation.md
  - Evidence: [benchmarks.md, papers.md]
  - Changing the code: [contributing.md, architecture.md]
