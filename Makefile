# Each target creates the virtual environment if it is missing.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal

.PHONY: train test lint pytest test-slow test-lowest test-newest test-accelerators \
	bench-accelerators compilers reproduce studies notebooks

# The extra for the machine's accelerator. Set it by hand as in `make train DEVICE=tpu`.
CUDA := $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA Version: \([0-9]*\).*/\1/p')
TPU := $(wildcard /dev/accel0)$(TPU_ACCELERATOR_TYPE)
DEVICE ?= $(if $(CUDA),cuda$(filter 12,$(CUDA)),$(if $(TPU),tpu,core))

train: $(VENV)/.has-$(DEVICE)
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

# The same with the newest Python on the machine, and the newest libraries.
test-newest:
	PYTHON=$(PYTHON) PIP_FLAGS='$(PIP_FLAGS)' bash .ci/newest

# The real compilers of a TPU v5e and an A100, which need no such hardware. Linux only.
COMPILERS := bash .ci/accelerators $(VENV)
compilers: $(VENV)/.has-dev
	$(COMPILERS)
test-accelerators: compile-for-tpu compile-for-gpu
compile-for-%: compilers
	$(COMPILERS) -m pytest -q tests/accelerators/compile_all.py -k $* $(ARGS)
bench-accelerators: compilers
	$(COMPILERS) -m tests.accelerators.bench_kernels $(ARGS)

reproduce studies: $(VENV)/.has-core
	$(BIN)/python -m experiments.paper.$@ $(ARGS)

notebooks: $(VENV)/.has-notebooks
	$(BIN)/jupyter lab notebooks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
