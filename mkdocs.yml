site_name: convexsnn
site_description: Spiking networks that solve convex programs, for PyTorch
use_directory_urls: false # so that site/index.html opens without a server
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: readthedocs

nav:
  - index.md
  - tutorial.md
  - Convex layers:
      - model.md
      - layers.md
      - torch.md
      - dale.md
      - learning.md
  - In time:
      - dynamics.md
      - control.md
      - learning_in_time.md
      - probing.md
  - LIF and other neurons:
      - neurons.md
      - own_neurons.md
      - nir.md
      - geometry.md
  - Your problems and data:
      - solvers.md
      - regression.md
      - tables.md
      - sequences.md
  - Training runs:
      - experiments.md
      - own_experiment.md
  - About:
      - benchmarks.md
      - code.md
  - Reference:
      - reference/layers.md
      - reference/dynamics.md
      - reference/neurons.md
      - reference/learning.md
      - reference/regression.md
      - reference/solvers.md
      - reference/geometry.md
      - reference/analysis.md
      - reference/training.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/field_comments.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            inherited_members: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
