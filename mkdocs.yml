# `make docs` builds this into site/. Paths are from the repository's root: see scripts/site.py.
site_name: srstac
site_description: Sharper imagery from STAC catalogs, with items that say how good it is
copyright: Apache-2.0. The pictures contain modified Copernicus Sentinel data.
strict: true
validation: { omitted_files: warn, anchors: warn, unrecognized_links: warn }
hooks: [scripts/site.py]

theme:
  name: material
  font: false # it would be downloaded
  icon: { logo: material/satellite-variant }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: teal, accent: teal }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: teal, accent: teal }
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_bases: false
            separate_signature: true
            docstring_section_style: list
            show_overloads: false
            filters: ["!^_"]
            extensions: [scripts/site.py:FencedExamples]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

nav:
  - Home: README.md
  - Tutorial: docs/tutorial.md
  - Recipes: docs/recipes.md
  - What it can recover: docs/limits.md
  - Raw samples: docs/raw-samples.md
  - Reference:
      - Input:
          - docs/catalogs.md
          - docs/sensors.md
          - docs/own-files.md
      - Runs:
          - docs/running.md
          - docs/cloud.md
          - docs/jobs.md
          - docs/container.md
      - Results:
          - docs/output.md
          - docs/series.md
          - docs/quality.md
          - docs/validation.md
          - docs/report.md
      - Methods:
          - docs/methods.md
          - docs/benchmarks.md
          - plugins/magigan/README.md
          - plugins/magigan/MODEL_CARD.md
          - plugins/abtv/README.md
          - plugins/fourier/README.md
          - plugins/rbf/README.md
          - plugins/scsr/README.md
          - plugins/onnx/README.md
          - plugins/bicubic/README.md
      - docs/cli.md
      - docs/python.md
      - docs/api.md
      - Extending:
          - docs/plugin-tutorial.md
          - docs/plugins.md
          - Profiles: catalogs/README.md
          - docs/architecture.md
          - CONTRIBUTING.md
      - CHANGELOG.md
