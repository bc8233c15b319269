site_name: jaxhomotopy
site_description: Exact, differentiable, batched ℓ1 solvers for JAX.
# The site fetches nothing, and its pages open straight from the disk.
use_directory_urls: false
strict: true
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [jaxhomotopy, CHANGELOG.md]
extra_css: [style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - admonition
  - attr_list
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.snippets: { base_path: !relative $config_dir, check_paths: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            extensions: ["docs/hooks.py:AsImported"]
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Getting started: index.md
  - Which solver: solvers.md
  - Recipes:
      - Regression on a table: regression.md
      - A batch of problems: batches.md
      - Training through the solver: learning.md
      - Tuning the penalty: tuning.md
      - Paths and constrained forms: paths.md
      - Equality constraints: equality.md
      - Updating a solution: updates.md
      - Streaming recovery: streaming.md
      - Large problems: scale.md
      - Imaging and signal processing: imaging.md
  - Other problems:
      - Groups and complex data: groups.md
      - Trend filtering: trend-filtering.md
      - The generalised lasso: generalized.md
      - Quantile regression: quantiles.md
      - Outliers, decoding and the Dantzig selector: linear-programs.md
  - Other libraries:
      - scikit-learn estimators: sklearn.md
      - Moving from other solvers: migrating.md
  - Reference:
      - API: api.md
      - The lasso's options: lasso.md
      - Accuracy: accuracy.md
      - Statuses: statuses.md
      - Checkpoints: checkpoints.md
      - Performance: performance.md
      - Limits: limits.md
      - Changelog: changelog.md
  - Background:
      - How it works: method.md
      - The textbook homotopy: textbook.md
      - How the linear programs are solved: simplex.md
      - The native predictor: native.md
      - Contributing: contributing.md
  - The papers' results:
      - Overview: papers.md
      - Regularisation paths: papers/paths.md
      - The online lasso: papers/online-lasso.md
      - Dynamic updating: papers/dynamic-updating.md
      - Decoding and the Dantzig selector: papers/dantzig-and-decoding.md
      - Streaming signals: papers/streaming.md
