# The pages are read where they lie in the repository, so that their links work there too.
site_name: openmm_mws
docs_dir: .
site_dir: build/manual
strict: true
theme: readthedocs
exclude_docs: |
  /*
  !/README.md
  !/README_plugins.md
  !/docs
  !/examples
  __pycache__
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - same-dir
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            filters: ["!^_"]
nav:
  - README.md
  - Guide:
      - docs/tutorial.md
      - docs/activity.md
      - docs/response.md
      - docs/choosing.md
      - docs/errors.md
  - Further uses:
      - Your own script: README_plugins.md
      - docs/ageing.md
      - docs/sweeps.md
      - docs/gallery.md
      - docs/paper.md
  - Reference:
      - docs/files.md
      - docs/method.md
      - docs/performance.md
      - docs/limits.md
      - docs/api.md
      - docs/architecture.md
