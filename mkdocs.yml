site_name: statsurv
site_description: Semiparametric survival regression for statsmodels
theme:
  name: readthedocs
exclude_docs: |
  *.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warnings: false }
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - walkthrough.md
  - data.md
  - curves.md
  - Models:
      - models/transformation.md
      - models/competing-risks.md
      - models/multi-state.md
      - models/cox-aalen.md
      - models/location-scale.md
      - models/recurrent-events.md
      - models/frailty.md
      - models/continuous-mark.md
      - models/measurement-error.md
      - models/joint.md
      - two-phase.md
      - penalties.md
  - After the fit:
      - tables.md
      - predictions.md
      - diagnostics.md
      - bootstrap.md
      - saving.md
  - Reference:
      - support.md
      - coming-from.md
      - speed.md
      - validation.md
      - reference.md
      - architecture.md
