site_name: gmoba-torch
site_description: Multi-objective bilevel optimization in PyTorch
site_dir: outputs/site
strict: true
use_directory_urls: false  # so that the pages also open from a folder
exclude_docs: tools/*.py
validation:
  nav: {omitted_files: warn, not_found: warn}
  links: {not_found: warn, anchors: warn, absolute_links: warn, unrecognized_links: warn}

theme:
  name: material
  font: false  # nothing is fetched from the network
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [tools/site.css]
hooks: [docs/tools/hooks.py]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false, returns_named_value: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - install.md
  - tutorial.md
  - choosing.md
  - gallery.md
  - How to:
      - guide.md
      - terms.md
      - models.md
      - trainers.md
      - episodes.md
      - kinks.md
      - equations.md
      - search.md
      - initializers.md
      - tables.md
      - applications.md
      - comparing.md
      - commands.md
      - scale.md
      - troubleshooting.md
  - Background:
      - glossary.md
      - theory.md
      - methods.md
      - figures.md
      - paper.md
  - Reference:
      - reference/core.md
      - reference/training.md
      - reference/applications.md
      - reference/metrics.md
      - reference/extending.md
      - formats.md
      - CHANGELOG.md
  - contributing.md
