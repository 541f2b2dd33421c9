site_name: npg-jax
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false}
hooks: [docs/hooks.py]
extra_css: [tables.css]
exclude_docs: |
  /*.py
  __pycache__/
not_in_nav: /source/
validation: {anchors: warn, omitted_files: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            extensions: [docs/doctests.py]
nav:
  - Home: index.md
  - Getting started: [getting-started.md]
  - How-to guides:
      - config.md
      - policies.md
      - results.md
      - studies.md
      - python.md
      - own-policies.md
      - markets.md
      - noise.md
      - contracts.md
      - stock.md
      - retailers.md
      - features.md
      - moving-markets.md
      - data.md
      - agents.md
      - large-sweeps.md
      - clusters.md
      - upgrading.md
  - Reference: [commands.md, config-keys.md, reference.md, glossary.md]
  - Background: [model.md, findings.md, performance.md, gpus.md, development.md]
