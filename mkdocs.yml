site_name: pp-netsafe
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
nav:
  - index.md
  - promise.md
  - method.md
  - glossary.md
  - evidence.md
  - fleets.md
  - nets.md
  - three_phases.md
  - loads.md
  - capacity.md
  - sensors.md
  - controller.md
  - parties.md
  - degraded.md
  - studies.md
  - replay.md
  - files.md
  - cli.md
  - api.md
  - performance.md
  - architecture.md
  - contributing.md
