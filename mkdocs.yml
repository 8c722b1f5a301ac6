site_name: drlayers
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Using it: [api.md, sets.md, decisions.md, training.md, gpu.md, command.md, files.md, extending.md]
  - Results: [experiments.md, performance.md]
  - Inside: [mathematics.md, solver.md, native.md, solving.md, architecture.md]
  - reference.md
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
            show_if_no_docstring: true
            show_root_toc_entry: false
