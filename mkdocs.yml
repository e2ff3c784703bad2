# `make docs` builds the site. Its pages have their paths in the repository; see docs/hooks.py.
site_name: rayrbc
site_description: Randomized block-coordinate solvers on Ray
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
extra_css: [docs/site.css]
watch: [README.md, CHANGELOG.md, conf, jobs, rayrbc]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # or each reader's browser would fetch fonts from another host
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              warn_missing_types: false
              warn_unknown_params: false # tests/test_reference.py checks the real signatures
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: false
            members: false # a class's methods are internal, unless its page lists them
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: README.md
  - Tutorials:
      - docs/tutorials/table.md
      - docs/tutorials/sweep.md
      - docs/tutorials/cluster.md
      - docs/recipes.md
  - Guide:
      - Start:
          - docs/python.md
          - docs/configuration.md
          - docs/methods.md
          - docs/statuses.md
          - docs/formats.md
      - Problems:
          - docs/regression.md
          - docs/bregman.md
          - docs/imaging.md
          - docs/rootfinding.md
          - docs/primal_dual.md
          - docs/cvxpy.md
          - docs/grids.md
          - docs/federated.md
          - docs/networks.md
      - Many runs and machines:
          - docs/sweeps.md
          - docs/clusters.md
          - docs/gpus.md
          - jobs/README.md
      - Research:
          - docs/extending.md
          - docs/research.md
          - docs/asynchrony.md
  - Reference:
      - docs/reference/rayrbc.md
      - docs/reference/problems.md
      - docs/reference/methods.md
      - docs/reference/keys.md
      - docs/reference/samplings.md
      - docs/reference/operators.md
      - docs/reference/prox.md
      - docs/reference/estimators.md
      - docs/reference/cvxpy.md
      - docs/reference/readers.md
      - docs/reference/checks.md
      - docs/reference/views.md
      - docs/glossary.md
  - Measurements:
      - docs/benchmarks.md
      - docs/papers.md
  - Development:
      - docs/contributing.md
      - docs/architecture.md
      - CHANGELOG.md
