site_name: polars-mecor
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - Home: index.md
  - Which study, which method: choosing.md
  - Tutorial: tutorial.md
  - "debias: no model of the error": debias.md
  - Shares of classes: shares.md
  - Methods: methods.md
  - Assumptions, and their tests: assumptions.md
  - The likelihood: likelihood.md
  - Survival, matched sets and contrasts: models.md
  - Fixed effects: fixed-effects.md
  - Inference and coverage: inference.md
  - Reading your data: data.md
  - Formulas: formulas.md
  - Coming from R: from-r.md
  - Large data: large-data.md
  - Performance: performance.md
  - Limits: limits.md
  - API: api.md
  - Architecture: architecture.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
            separate_signature: true
