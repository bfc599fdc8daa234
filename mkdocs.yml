site_name: jaxcp
use_directory_urls: false
theme: { name: readthedocs, highlightjs: false }
hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__/
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true # the models' constructors are made when they are imported
            extensions: [docs/hooks.py:FenceExamples]
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_source: false
            show_bases: false

nav:
  - Home: index.md
  - Start: [tutorial.md, recipes.md, results.md, command-line.md, files.md, ruptures.md]
  - Models:
      - default.md
      - seasons.md
      - models.md
      - normal-models.md
      - multivariate.md
      - correlated-errors.md
      - regression.md
      - switchpoints.md
      - thresholds.md
      - hazard.md
      - priors.md
      - own-family.md
  - Scale: [batches.md, long-series.md, streams.md, gradients.md, samplers.md, accelerators.md, compiling.md]
  - Look up: [reference.md, api.md, benchmarks.md, papers.md, architecture.md]
