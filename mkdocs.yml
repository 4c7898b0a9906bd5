# Zensical reads this. Build with `make docs`: docs/tools/build_site.py fills docs_dir first.
site_name: evshare
docs_dir: build/manual
extra_css: [site.css]
extra:
  homepage: index.html  # or the logo would lead to a listing of the folder
  polyfills: [iframe-worker.js]

theme:
  font: false  # it would come from the network
  palette: {primary: teal, accent: teal}
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 2}
  - pymdownx.superfences
  - pymdownx.highlight

plugins:
  - search
  - offline  # so that the site opens from a folder
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true  # which brings its signature
            show_source: false
            line_length: 90
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}

nav:
  - Start:
      - Home: index.md
      - tutorial.md
      - From a log to a decision: worked-example.md
      - model.md
      - recipes.md
      - Your own device: devices.md
      - glossary.md
  - Guides:
      - environment.md
      - scenarios.md
      - data.md
      - grid.md
      - Interests of their own: interests.md
      - evaluation.md
      - sizing.md
      - performance.md
  - Learning:
      - Tasks: tasks.md
      - games.md
      - transfer.md
      - results.md
      - training.md
      - benchmark.md
      - libraries.md
  - Controllers:
      - policies.md
      - leaderboard.md
      - adaptive.md
      - lyapunov.md
      - bound.md
      - paper.md
  - Reference:
      - The environment: reference/environment.md
      - Scenarios: reference/scenario.md
      - scenario-file.md
      - Policies: reference/policies.md
      - Evaluation: reference/evaluation.md
      - Learning: reference/learning.md
      - Commands: reference/commands.md
      - data-sources.md
      - architecture.md
