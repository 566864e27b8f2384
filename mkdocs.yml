site_name: polars-mecor
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]
extra_css: [wide.css]
nav:
  - Home: index.md
  - Guide:
      - Which study, which verb: methods.md
      - A validation subset: validation.md
      - Replicates: replicates.md
      - An external study or a guess: external.md
      - Curves and predictions: curves.md
      - Groups, clusters, strata and panels: models.md
      - Large data and pipelines: large-data.md
  - Whole jobs:
      - A cohort paper: cohort.md
      - A model's labels: labels.md
      - A trial: trial.md
      - Recipes: recipes.md
  - Reference:
      - regcal: regcal.md
      - debias: debias.md
      - shares: shares.md
      - statistic: statistic.md
      - mle and simex: mle-simex.md
      - Effects, tests, tables and charts: reporting.md
      - Assumptions and warnings: assumptions.md
      - Intervals: inference.md
      - Formulas: formulas.md
      - Reading your data: data.md
      - Limits: limits.md
      - Coming from R: from-r.md
      - API: api.md
      - Architecture: architecture.md
      - Changelog: changelog.md
  - Evidence:
      - Simulations: evidence.md
      - Performance: performance.md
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
