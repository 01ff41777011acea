# Each target creates the virtual environment if it is missing.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal

.PHONY: train test lint pytest test-slow test-lowest reproduce studies notebooks

train: $(VENV)/.has-core
	$(BIN)/nelc train $(ARGS)

test: lint pytest

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: $(VENV)/.has-dev
	$(PYTEST) -m 'not slow' $(ARGS)

# Every test, compiled as users' code is.
test-slow: $(VENV)/.has-dev
	XLA_FLAGS= $(PYTEST) $(ARGS)

# Real runs in an environment of its own, with the lowest versions that pyproject.toml allows.
test-lowest:
	PYTHON=$(PYTHON) PIP_FLAGS='$(PIP_FLAGS)' bash .ci/lowest

reproduce studies: $(VENV)/.has-core
	$(BIN)/python -m experiments.$@ $(ARGS)

notebooks: $(VENV)/.has-notebooks
	$(BIN)/jupyter lab notebooks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
