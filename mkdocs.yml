site_name: jscsp
site_description: Gaussian scale space for JAX
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
nav:
  - Tutorial: index.md
  - which-function.md
  - gallery.md
  - conventions.md
  - transformations.md
  - choosing-a-method.md
  - own.md
  - detectors.md
  - paths.md
  - spots.md
  - widths.md
  - fitting.md
  - crowded.md
  - local.md
  - features.md
  - learning.md
  - networks.md
  - command-line.md
  - files.md
  - large-data.md
  - migrating.md
  - performance.md
  - paper.md
  - sixth.md
  - api.md
  - contributing.md
