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
  - Start:
      - index.md
      - promise.md
  - Guides:
      - fleets.md
      - loads.md
      - sensors.md
      - three_phases.md
      - opendss.md
      - envelopes.md
      - capacity.md
      - studies.md
      - replay.md
      - controller.md
      - parties.md
      - service.md
      - record.md
      - degraded.md
      - paper.md
  - The method and its evidence:
      - method.md
      - evidence.md
      - envelope_evidence.md
      - performance.md
  - Reference:
      - nets.md
      - files.md
      - cli.md
      - http.md
      - api.md
      - glossary.md
  - Contributing:
      - architecture.md
      - contributing.md
