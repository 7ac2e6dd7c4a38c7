site_name: torch_lpball
theme:
  name: material
  font: false
nav:
  - Overview: index.md
  - Using the projection: projection.md
  - The algorithm: algorithm.md
  - Performance: performance.md
  - Other devices: devices.md
  - Attacks: attacks.md
  - The command: command.md
  - Network weights: weights.md
  - Trainer, Lightning and checkpoints: weights_stacks.md
  - The cost of constrain: weights_cost.md
  - Sparse coding: coding.md
  - The paper: paper.md
  - API reference: api.md
  - Architecture: architecture.md
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            docstring_options:
              warn_missing_types: false
