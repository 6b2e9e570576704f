site_name: maxplus
site_dir: build/site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - Tutorials: [planner.md, researcher.md]
  - Timetables:
      - formats.md
      - timetables.md
      - event-formats.md
      - exchange.md
      - assumptions.md
      - infrastructure.md
      - networks.md
      - delays.md
      - calibration.md
      - records.md
      - retiming.md
      - dispatch.md
      - reports.md
      - commands.md
  - Control: [plans.md, routes.md, driving.md, jit.md]
  - Algebra: [algebra.md, pytorch.md, sparse.md, spectral.md, systems.md, schedules.md, series.md]
  - Background: [trust.md, performance.md, glossary.md, papers.md, architecture.md]
  - Reference:
      - reference/commands.md
      - reference/maxplus.md
      - reference/maxplus.network.md
      - reference/maxplus.jit.md
      - reference/maxplus.plans.md
      - reference/maxplus.formats.md
      - reference/maxplus.report.md
      - reference/maxplus.examples.md
