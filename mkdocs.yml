site_name: epijax
site_description: Bayesian inference for epidemic models
use_directory_urls: false
hooks: [tools/site_hooks.py]
watch: [README.md]

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
extra_css: [site.css]
plugins: [search]
markdown_extensions:
  - toc: {permalink: true}

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - choosing.md
      - other-tools.md
  - Data and models:
      - data.md
      - censoring.md
      - surveys.md
      - models.md
      - structure.md
      - contact-matrices.md
      - time-varying.md
      - reporting.md
      - delays.md
      - holidays.md
      - endemic.md
  - Fitting:
      - fitting.md
      - renewal.md
      - stochastic.md
      - maximum-likelihood.md
      - cumulative.md
      - large-models.md
      - modes.md
      - dram.md
  - Surveillance:
      - nowcasts.md
      - secondary.md
      - wastewater.md
      - variants.md
  - Checking:
      - identifiability.md
      - calibration.md
      - backtests.md
      - comparing-models.md
  - Forecasts and reports:
      - forecasting.md
      - scenarios.md
      - hubs.md
      - combining-forecasts.md
      - report.md
  - Running:
      - command-line.md
      - batches.md
      - checkpoints.md
      - devices.md
  - Methods:
      - methods-models.md
      - methods-sampling.md
      - methods-filters.md
      - methods-checks.md
      - methods-cumulative.md
      - methods-forecasting.md
      - methods-nowcasts.md
      - dram-against-nuts.md
      - performance.md
  - Reference:
      - reference.md
      - data-formats.md
      - results.md
      - settings.md
      - limits.md
      - architecture.md
