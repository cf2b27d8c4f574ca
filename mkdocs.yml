site_name: crabjax
site_description: Crab stock assessment on JAX
use_directory_urls: false # so that the built manual opens from a folder

theme:
  name: readthedocs
  highlightjs: false

extra_css: [manual.css]

exclude_docs: |
  make_settings.py
  settings_text.toml
  __pycache__/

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
  - Tutorial:
      - tutorial/install.md
      - tutorial/first-assessment.md
      - tutorial/change-a-model.md
      - tutorial/own-model.md
  - How-to guides:
      - how-to/gmacs.md
      - how-to/tcsam02.md
      - how-to/rema.md
      - how-to/verify.md
      - how-to/prepare-data.md
      - how-to/spatial-index.md
      - how-to/write-a-model.md
      - how-to/add-a-year.md
      - how-to/variations.md
      - how-to/compare.md
      - how-to/python-functions.md
      - how-to/random-effects.md
      - how-to/simulate.md
      - how-to/smooth.md
      - how-to/tiers.md
      - how-to/assess.md
      - how-to/chapter.md
      - how-to/fit.md
      - how-to/search.md
      - how-to/sample.md
      - how-to/ten-stocks.md
      - how-to/fallback.md
      - how-to/per-recruit.md
      - how-to/combine.md
      - how-to/peels.md
      - how-to/diagnostics.md
      - how-to/project.md
      - how-to/mse.md
      - how-to/r.md
      - how-to/jax.md
      - how-to/devices.md
  - Explanations:
      - explanation/values.md
      - explanation/equations.md
      - explanation/tiers.md
      - explanation/smoother.md
      - explanation/preparation.md
      - explanation/spatial.md
      - explanation/fitting.md
      - explanation/optima.md
      - explanation/sampler.md
      - explanation/laplace.md
      - explanation/abc.md
      - explanation/projections.md
      - explanation/mse.md
      - explanation/checks.md
      - explanation/diagnostics.md
      - explanation/differences.md
      - explanation/agreement.md
  - Reference:
      - Settings:
          - settings/index.md
          - settings/model.md
          - settings/parameters.md
          - settings/biology.md
          - settings/curves.md
          - settings/fleets.md
          - settings/data.md
          - settings/reference-points.md
          - settings/conventions.md
          - settings/tiers.md
          - settings/smoother.md
          - settings/preparation.md
      - tables.md
      - raw-tables.md
      - gmacs-versions.md
      - gmacs-options.md
      - tcsam02-files.md
      - limits.md
      - results.md
      - api.md
      - reference.md
      - built-in-models.md
      - harvest-rules.md
      - glossary.md
      - speed.md
      - architecture.md
