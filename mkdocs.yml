site_name: pp-netsafe
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - promise.md
  - method.md
  - evidence.md
  - fleets.md
  - nets.md
  - loads.md
  - controller.md
  - parties.md
  - studies.md
  - files.md
  - cli.md
  - api.md
  - performance.md
  - architecture.md
  - contributing.md
