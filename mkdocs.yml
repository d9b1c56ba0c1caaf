# The manual as a site: `make site`. It loads nothing from the network.
site_name: dynlearn
site_description: Fast, differentiable surrogates of chaotic simulators, with the evidence
site_dir: build/site
use_directory_urls: false  # so that the pages also open as files

nav:
  - Start:
      - Overview: index.md
      - walkthrough.md
      - glossary.md
      - changelog.md
  - Gallery:
      - All the jobs: gallery/index.md
      - gallery/lorenz63.md
      - gallery/reactor.md
      - gallery/fortran.md
      - gallery/closure.md
      - gallery/measured.md
      - gallery/turbulence.md
      - gallery/pond.md
      - gallery/forecast.md
      - gallery/response.md
      - gallery/calibrate.md
      - gallery/recover.md
      - gallery/orbits.md
  - How to:
      - Learn a simulator:
          - own-system.md
          - programs.md
          - calls.md
          - closures.md
          - grids.md
          - reduced.md
          - models.md
      - Learn from data:
          - measurements.md
          - fields.md
          - data-files.md
          - forecasting.md
      - Use a model:
          - python-api.md
          - questions.md
          - export.md
      - Run experiments:
          - configuration.md
          - sweeps.md
          - tracking.md
          - follow-up.md
  - Explanations:
      - method.md
      - verdict.md
      - architecture.md
  - Evidence:
      - findings.md
      - results.md
      - reproduction.md
      - performance.md
  - Reference:
      - reference.md
      - keys.md
      - metrics.md
      - run-folder.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
extra_css: [assets/site.css]

hooks: [docs/hooks/formulas.py, docs/hooks/keys.py, docs/hooks/repository.py]
exclude_docs: /hooks/

plugins:
  - search:
      separator: '[\s\-.,:=/()\[\]]+'  # so that max_calls finds system.max_calls=3000
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:  # anchors are spelled as in the repository's own viewer
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
      toc_depth: 3
