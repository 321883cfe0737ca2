# The manual as a site. `make docs` builds it into site/.
site_name: nearcast
# Links name the files, so the site opens from a folder as well as from a server.
use_directory_urls: false

theme:
  name: material
  font: false  # or the theme fetches fonts from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [manual.css]

plugins: [search]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Contents: index.md
  - Start:
      - start/tutorial.md
      - start/glossary.md
  - Guides:
      - guides/list-places.md
      - guides/prepare-records.md
      - guides/test-forecasts.md
      - guides/watch.md
      - guides/go-live.md
  - Operate:
      - operate/kafka.md
      - operate/deploy.md
      - operate/upkeep.md
      - operate/runbook.md
  - Reference:
      - reference/commands.md
      - reference/files.md
      - reference/interfaces.md
      - reference/library.md
      - reference/research-models.md
  - Explanation:
      - explanation/responsible-use.md
      - explanation/model.md
      - explanation/scores.md
      - explanation/stream.md
      - explanation/benchmarks.md
      - explanation/reproductions.md
