site_name: crabjax
site_description: Crab stock assessment on JAX
use_directory_urls: false # so that the built manual opens from a folder

theme:
  name: readthedocs
  highlightjs: false

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            separate_signature: true
            filters: ["!^_", "!^(of|claim|heading|setup|point|draws|solutions|TABLES)$"]

nav:
  - index.md
  - Start:
      - first-assessment.md
      - tcsam02.md
      - gmacs.md
      - gmacs-versions.md
      - verifying.md
      - rema.md
      - built-in-models.md
  - Data and models:
      - preparation.md
      - tables.md
      - checks.md
      - model-format.md
      - equations.md
      - random-effects.md
      - smoother.md
      - tiers.md
  - Advice:
      - assessment.md
      - fitting.md
      - sampling.md
      - abc.md
      - retrospectives.md
      - diagnostics.md
      - projections.md
      - mse.md
  - Reference:
      - results.md
      - r.md
      - devices.md
      - speed.md
      - differences.md
      - api.md
      - reference.md
      - architecture.md
