site_name: jsmc
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - models.md
  - distributions.md
  - data.md
  - filtering.md
  - kalman.md
  - components.md
  - sensors.md
  - regimes.md
  - Large states: spatial.md
  - gradients.md
  - fitting.md
  - Epidemic models: epidemics.md
  - bayes.md
  - smc.md
  - diagnosis.md
  - limits.md
  - devices.md
  - benchmarks.md
  - migrating.md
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
