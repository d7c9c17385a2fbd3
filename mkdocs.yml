site_name: clgdsl
site_description: From state-space equations to a Rao-Blackwellized particle filter or smoother.
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
hooks: [docs/formulas.py]
exclude_docs: "*.py"
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
nav:
  - Install: index.md
  - Guides: [methods.md, checking.md, warnings.md]
  - Tutorials: [navigation.md, time-series.md, epidemics.md, populations.md, export.md]
  - gallery.md
  - Reference:
      - language.md
      - recipes.md
      - commands.md
      - python.md
      - python-reference.md
      - options.md
      - data.md
      - logs.md
      - editors.md
      - limits.md
  - performance.md
  - Background: [mathematics.md, papers.md]
  - Inside: [architecture.md, backend.md]
