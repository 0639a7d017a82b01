site_name: mpsfilter
site_description: Estimate a parameter of an open quantum system from its output.
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Using it:
      - theory.md
      - models.md
      - information.md
      - estimation.md
      - mps.md
      - files.md
      - command-line.md
      - plotting.md
      - limits.md
  - Evidence:
      - comparison.md
      - validation.md
      - figures.md
      - departures.md
      - performance.md
  - Reference:
      - api.md
      - architecture.md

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
