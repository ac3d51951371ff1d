site_name: jaxlm
theme:
  name: material
  font: false
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Most constructors are generated, so only the imported classes show their defaults.
            force_inspection: true
            merge_init_into_class: true
            separate_signature: true
            members: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
nav:
  - index.md
  - Your problem:
      - fits.md
      - programs.md
      - equilibria.md
      - contact.md
      - own-method.md
      - gallery.md
  - Using jaxlm:
      - problems.md
      - batches.md
      - derivatives.md
      - large.md
      - accuracy.md
      - failures.md
      - migrating.md
      - upgrading.md
  - Reference:
      - performance.md
      - methods.md
      - api.md
      - how-it-works.md
      - contributing.md
