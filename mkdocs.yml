site_name: nmpc-orc
use_directory_urls: false  # so that the site opens from a folder
exclude_docs: "*.py"
extra_css: [site.css]
hooks: [docs/site_hooks.py]

theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [navigation.sections, navigation.footer, content.code.copy]

validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site_hooks.py:SharedOptions]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list

nav:
  - Overview: index.md
  - Tutorials:
      - tutorial.md
      - The notebook: notebook.ipynb
  - How-to guides:
      - install.md
      - upgrading.md
      - own-controllers.md
      - gymnasium.md
      - studies.md
      - open-loop.md
      - fitting.md
      - fmu.md
      - export.md
      - real-logs.md
      - development.md
      - components.md
  - Explanation:
      - problem.md
      - model.md
      - finite-volume.md
      - cooling.md
      - expanders.md
      - controllers.md
      - scoring.md
      - bound.md
      - realistic.md
      - whole-drives.md
      - supervisor.md
      - sensor-faults.md
      - fit-method.md
      - paper.md
      - control-quality.md
      - performance.md
      - validation.md
  - Reference:
      - scenarios.md
      - conditions.md
      - logs.md
      - rig-logs.md
      - plant-files.md
      - controller-files.md
      - controller-interface.md
      - results.md
      - reports.md
      - python.md
      - glossary.md
