# The manual as a site. `make docs` builds it into site/, and `mkdocs serve` shows it.
site_name: nearcast

theme:
  name: readthedocs
  highlightjs: false  # or each page fetches a script from another host
  navigation_depth: 2
extra_css: [manual.css]
plugins: [search]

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
      - guides/weekly-brief.md
      - guides/patrol-list.md
      - guides/patrol-plan.md
      - guides/ambulance-posts.md
      - guides/staffing.md
      - guides/road-safety.md
      - guides/prepare-records.md
      - guides/test-forecasts.md
      - guides/watch.md
      - guides/go-live.md
  - Operate:
      - operate/watch.md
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
      - explanation/lists.md
      - explanation/demand.md
      - explanation/clusters.md
      - explanation/patrols.md
      - explanation/scores.md
      - explanation/stream.md
      - explanation/benchmarks.md
      - explanation/reproductions.md
