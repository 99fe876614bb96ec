site_name: jaxfilter
site_description: Optimal nonlinear Bayesian filtering in JAX
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - index.md
  - Guides:
      - models.md
      - fusion.md
      - checking.md
      - learning.md
      - live.md
      - evaluation.md
  - Methods and accuracy:
      - methods.md
      - GaussianSum: gaussian-sum.md
      - troubleshooting.md
      - benchmarks.md
      - mathematics.md
  - For developers:
      - extending.md
      - architecture.md
  - reference.md

validation:
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true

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
            filters: ["!^_"]
