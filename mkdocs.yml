site_name: cics
site_description: Carbon-aware scheduling for Kubernetes
site_dir: out/site
strict: true
# So that the site can be read from a folder.
use_directory_urls: false
hooks: [tools/site_hooks.py]
exclude_docs: images/*.py
theme:
  name: material
  font: false
  palette: {primary: green}
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - getting-started.md
  - concepts.md
  - limits.md
  - What would it save?: [init.md, export.md, backtest.md, files.md, planning.md]
  - Workloads: [enforcers.md, gates.md, may-wait.md, workloads.md]
  - Recipes: [recipes/jobs.md, recipes/airflow.md, recipes/argo.md, recipes/spark.md, recipes/kueue.md, recipes/multikueue.md, recipes/gitops.md]
  - Setting up: [install.md, upgrade.md, security.md, data-sources.md, pools.md, gpus.md, fleets.md]
  - Running: [operations.md, monitoring.md, savings.md, statement.md, power-limits.md]
  - Reference: [reference.md, integrations.md, gpu-models.md, commands.md, metrics.md, library.md]
  - Benchmarks: [benchmarks/carbon.md, benchmarks/faults.md, benchmarks/speed.md, benchmarks/forecasts.md]
  - Inside: [method/adaptive.md, method/day-ahead.md, architecture.md, development.md]
