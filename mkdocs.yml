# Build with: pip install -e ".[docs]" && mkdocs build. The pages also read as plain Markdown in docs/.
site_name: aeflab
site_description: Characterise, calibrate and run softmax through a lithium niobate microring cascade
strict: true
use_directory_urls: false
exclude_docs: tools/
extra_css: [site.css]
hooks: [docs/tools/site_hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., cli, drivers, gui, procedures, sim_backends]
          options:
            docstring_style: numpy
            # tests/docs/test_public_names.py checks the parameters, those that are made at run time included.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_", "!^model_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

# The pages under notebooks/ and reference/ are made by the hooks, from the notebooks and the code.
nav:
  - Home: README.md
  - Tutorial:
      - first-run.md
      - notebooks/sweep-to-datasheet.md
      - notebooks/calibration-to-attention.md
  - How to:
      - first-day.md
      - real-rack.md
      - photodiodes.md
      - characterising.md
      - fitting.md
      - exporting.md
      - calibrating.md
      - softmax.md
      - loop.md
      - gui.md
      - design.md
      - lots.md
      - troubleshooting.md
      - testing.md
      - adding-a-driver.md
  - Explanation:
      - principle.md
      - inside-calibration.md
      - channels.md
      - safety.md
      - simulator.md
      - paper.md
      - performance.md
      - architecture.md
  - Reference:
      - glossary.md
      - reference/commands.md
      - bench-file.md
      - reference/bench-file-keys.md
      - drivers.md
      - formats.md
      - upgrading.md
      - api.md
      - "API: running a bench": reference/api-bench.md
      - "API: data": reference/api-data.md
      - "API: models": reference/api-models.md
      - "API: drivers and simulator": reference/api-drivers.md
