site_name: drlayers
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Guides:
      - guides/layers.md
      - guides/sets.md
      - guides/decisions.md
      - guides/modelling.md
      - guides/training.md
      - guides/tuning.md
      - guides/calibration.md
      - guides/gpu.md
      - guides/command.md
      - guides/files.md
      - guides/extending.md
  - Reference:
      - reference/api.md
      - reference/compatibility.md
      - reference/glossary.md
      - reference/special-cases.md
      - reference/experiments.md
      - reference/performance.md
  - Internals:
      - internals/architecture.md
      - internals/mathematics.md
      - internals/modelling.md
      - internals/solving.md
      - internals/solver.md
      - internals/native.md
      - internals/kernel.md
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
extra_css:
  - style.css
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_source: false
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            docstring_section_style: list
            line_length: 90
