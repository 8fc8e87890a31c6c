PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-lowest lint docs examples notebooks

demo: $(VENV)/.installed
	$(BIN)/bayesdecomp demo

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest $(PYTEST_ARGS)

# The oldest versions that pyproject.toml allows, in an environment of their own.
LOWEST ?= .venv-lowest
test-lowest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(PYTHON) $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --only-binary :all: --no-binary bayesdecomp --resolution lowest-direct -e ".[test,notebooks]"
	$(LOWEST)/bin/python -m pytest $(PYTEST_ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict

# These two store their outputs in the pages and notebooks. ONLY="a b" picks some.
examples: $(VENV)/.installed-dev
	$(BIN)/python -m tools.examples $(ONLY)

notebooks: $(VENV)/.installed-dev $(if $(BAYESDECOMP_QUICK),,$(VENV)/.installed-taxcalc)
	$(BIN)/python -m case_studies.run $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-taxcalc: pyproject.toml | $(VENV)/.installed-dev
	$(BIN)/python -m pip install --quiet -e ".[taxcalc]"
	touch $@
