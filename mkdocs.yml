site_name: jsmc
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  *.py
  *.pyc
extra_css: [style.css]
nav:
  - Start here:
      - index.md
      - tutorial.md
      - how-it-works.md
      - choosing.md
      - migrating.md
  - Gallery:
      - gallery/finance.md
      - gallery/epidemics.md
      - gallery/renewal.md
      - gallery/ecology.md
      - gallery/tracking.md
      - gallery/structural.md
      - gallery/assimilation.md
      - gallery/neural.md
  - Models:
      - models.md
      - distributions.md
      - data.md
      - components.md
      - sensors.md
      - epidemics.md
  - Methods:
      - filtering.md
      - kalman.md
      - regimes.md
      - spatial.md
      - gradients.md
      - fitting.md
      - bayes.md
      - numpyro.md
      - smc.md
  - Reference:
      - diagnosis.md
      - limits.md
      - devices.md
      - benchmarks.md
      - studies.md
      - architecture.md
      - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
