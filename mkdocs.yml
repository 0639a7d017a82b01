site_name: mpsfilter
site_description: Estimate the parameters of an open quantum system from its output.
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Guide:
      - guide/models.md
      - guide/information.md
      - guide/measurement.md
      - guide/estimation.md
      - guide/laboratory.md
      - guide/studies.md
      - guide/imperfections.md
      - guide/pulses.md
      - guide/mps.md
      - guide/spins.md
      - guide/checks.md
  - Reference:
      - reference/api.md
      - reference/theory.md
      - reference/limits.md
      - reference/files.md
      - reference/command-line.md
      - reference/plots.md
      - reference/long-runs.md
      - reference/upgrading.md
  - Evidence:
      - evidence/comparison.md
      - evidence/validation.md
      - evidence/figures.md
      - evidence/departures.md
      - evidence/performance.md
  - contributing.md

validation:
  anchors: warn
  omitted_files: warn

exclude_docs: "*.py"
hooks: [docs/mathml.py]

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options: { warn_unknown_params: false }
