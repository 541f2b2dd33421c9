site_name: npg-jax
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false}
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation: {anchors: warn, omitted_files: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_source: false, heading_level: 2}
nav:
  - Home: index.md
  - Using it: [config.md, results.md, python.md, own-policies.md, learning.md, large-sweeps.md, data.md]
  - The game: [model.md, policies.md, markets.md, features.md, claims.md, glossary.md]
  - The package: [performance.md, reference.md, upgrading.md, development.md]
