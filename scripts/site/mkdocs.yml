# The manual as a site; `scripts/manual` builds it. MkDocs will not have this file among the pages.
site_name: astra-mars
docs_dir: ../../docs
site_dir: ../../build/manual
use_directory_urls: false  # so that it can be read from disk
strict: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
hooks: [tables.py]

theme:
  name: mkdocs
  color_mode: auto
  navigation_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            force_inspection: true  # the options join the signatures on import
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature: true
            separate_signature: true
            merge_init_into_class: true
            members_order: source

nav:
  - index.md
  - Examples:
      - lab.md
      - beamline.md
      - astra_script.md
  - How-to:
      - symptoms.md
      - alignment.md
      - volumes.md
      - cone.md
      - scanners.md
      - plugin.md
      - embedding.md
      - gpu.md
      - learning.md
  - Reference:
      - commands.md
      - api.md
      - python.md
      - formats.md
      - corrections.md
      - images.md
      - conventions.md
      - glossary.md
  - Explanation:
      - method.md
      - projectors.md
      - results.md
      - performance.md
      - architecture.md
