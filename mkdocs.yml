site_name: jaxfilter
site_description: Optimal nonlinear Bayesian filtering in JAX
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - index.md
  - models.md
  - methods.md
  - GaussianSum: gaussian-sum.md
  - manoeuvres.md
  - troubleshooting.md
  - live.md
  - checkpoints.md
  - checking.md
  - learning.md
  - fusion.md
  - inertial.md
  - simulators.md
  - evaluation.md
  - plotting.md
  - catalog.md
  - migrating.md
  - mathematics.md
  - papers.md
  - benchmarks.md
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
