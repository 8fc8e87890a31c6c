site_name: bayesdecomp
site_description: Why did inequality change, and how sure are we?
copyright: MIT licence. The data belong to their producers.

theme:
  name: material
  font: false  # the site loads nothing from a network
  icon:
    logo: material/chart-waterfall
  palette:
    primary: custom
  features:
    - navigation.tabs
    - navigation.indexes
    - toc.integrate
    - navigation.footer
    - content.code.copy
    - search.highlight
extra_css:
  - assets/site.css
extra:
  generator: false
  homepage: index.html
  polyfills:
    - assets/iframe-worker.js  # under this name, the offline plugin fetches no script of its own

hooks:
  - tools/hooks.py
watch: [README.md, bayesdecomp, case_studies]

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warnings: false  # tests/test_interface.py holds the docstrings to numpydoc
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false

markdown_extensions:
  - attr_list
  - md_in_html
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

# tools/hooks.py adds the case studies to Gallery, and each public name to Reference.
nav:
  - Start:
      - index.md
      - Tutorial: tutorial.md
      - Which method: choosing.md
      - From Stata or R: from-stata-and-r.md
      - What the intervals mean: intervals.md
      - command-line.md
      - specifications.md
      - upgrading.md
  - Gallery:
      - All studies and methods: gallery.md
  - Data:
      - files.md
      - preparing.md
      - surveys.md
      - plausible-values.md
      - eu-silc.md
      - datasets.md
  - Methods:
      - Incomes:
          - earnings-and-households.md
          - further-factors.md
          - taxes.md
          - recorded-incomes.md
          - heavy-tails.md
          - accounting.md
          - concentration-and-transfers.md
          - studies.md
      - Gaps:
          - oaxaca.md
          - rif.md
          - reweighting.md
          - conditional-distributions.md
          - fixed-effects.md
      - PyMC:
          - own-models.md
          - pooling.md
          - pymc-models.md
      - Mixtures:
          - latent-classes.md
          - role-effects.md
          - grade-retention.md
      - Matching:
          - sorting.md
          - match-output.md
          - assortative-mating.md
          - marriage-market.md
          - choo-siow.md
  - Results:
      - results.md
      - statistics.md
      - shares-and-differences.md
      - tables-and-reports.md
      - prior-sensitivity.md
  - Evidence:
      - calibration.md
      - performance.md
      - architecture.md
  - Reference:
      - All names: reference.md
