# Each target creates the virtual environment if it is missing.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal

.PHONY: train test lint pytest test-slow test-lowest test-newest test-accelerators \
	bench-accelerators reproduce studies notebooks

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

# The real compilers of an H100, an A100 and a TPU v5e, which need no such hardware. Linux only.
WITH_COMPILER := PYTHON=$(PYTHON) PIP_FLAGS='$(PIP_FLAGS)' bash .ci/accelerators $(VENV)
CHIP ?= h100
test-accelerators: compile-for-h100 compile-for-a100 compile-for-tpu
# A stall kills its worker, which fails that test alone. Only one process may load libtpu.
compile-for-%: $(VENV)/.has-dev
	$(WITH_COMPILER) $* -m pytest -q -n $(if $(filter h100,$*),2,1) --dist worksteal \
		tests/accelerators/compile_all.py $(if $(filter a100,$*),-k papers_step) $(ARGS)
bench-accelerators: $(VENV)/.has-dev
	$(WITH_COMPILER) $(CHIP) -m tests.accelerators.bench_kernels $(ARGS)

reproduce studies: $(VENV)/.has-core
	$(BIN)/python -m experiments.paper.$@ $(ARGS)

notebooks: $(VENV)/.has-notebooks
	$(BIN)/jupyter lab notebooks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
