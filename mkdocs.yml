site_name: torchscatter
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - covariance.md
  - estimating.md
  - weights.md
  - complex.md
  - whitening.md
  - gpu.md
  - outliers.md
  - tables.md
  - pretrained.md
  - lightning.md
  - deploying.md
  - audit.md
  - choosing.md
  - compatibility.md
  - inputs.md
  - performance.md
  - detector.md
  - paper.md
  - gradients.md
  - api.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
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
            docstring_section_style: list
            heading_level: 3
