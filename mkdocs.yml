site_name: gpmd-agent
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
extra_css: [style.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., envs]
          options:
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
exclude_docs: rows/
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Tutorial: index.md
  - What you bring: [models.md, simulators.md, environments.md, logs.md]
  - Guides: [choosing.md, objectives.md, evaluating.md, tuning.md, trees.md, improving.md, sb3.md, limits.md]
  - Reference: [glossary.md, python.md, command.md, files.md, spaces.md, warnings.md]
  - Method: [algorithm.md, results.md, experiments.md, architecture.md]
