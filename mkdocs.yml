site_name: jaxode
site_dir: build/site
strict: true
hooks: [docs/site.py]
exclude_docs: site.py
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  navigation_depth: 3
  highlightjs: false
extra_css: [site.css]

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warnings: false}

# docs/site.py adds the notebooks and the reference.
nav:
  - index.md
  - Manual:
      - tutorial.md
      - solving.md
      - methods.md
      - derivatives.md
      - events.md
      - daes.md
      - noise.md
      - sbml.md
      - fitting.md
      - petab.md
      - sweeps.md
      - gpus.md
      - failures.md
      - migrating.md
      - performance.md
  - For contributors:
      - contributing.md
      - architecture.md
      - benchmarks.md
