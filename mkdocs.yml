# There is no nav: every page in docs/ is listed, after the README.
site_name: bayesdecomp
theme:
  name: readthedocs
  highlightjs: false
hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  anchors: warn
  unrecognized_links: warn
