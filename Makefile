# Each target creates the virtual environment if it is missing.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal

.PHONY: train check-device test lint pytest test-slow test-lowest test-newest test-accelerators \
	bench-accelerators reproduce studies notebooks docs

# The extra for the machine's accelerator. Set it by hand as in `make train DEVICE=tpu`.
# CUDA 13 needs driver 580, and a compute capability of 7.5 in every GPU.
gpu_extra = $(shell nvidia-smi --query-gpu=$1 --format=csv,noheader 2>/dev/null | \
	LC_ALL=C awk '/^[0-9]/ {print ($$1 + 0 < $2 ? "cuda12" : "cuda")}')
GPU := $(lastword $(sort $(call gpu_extra,driver_version,580) $(call gpu_extra,compute_cap,7.5)))
# The PCI numbers by which JAX knows a TPU. Google's network cards and disks have the same vendor.
PCI := /sys/bus/pci/devices
TPU := $(shell grep -lsE '^PCI_ID=1AE0:00(27|56|5E|62|63|6F|76|7C|83)$$' $(PCI)/*/uevent)
DEVICE ?= $(or $(GPU),$(if $(TPU)$(TPU_ACCELERATOR_TYPE),tpu),core)

train: $(VENV)/.has-$(DEVICE)
	$(BIN)/nelc train $(ARGS)

check-device: $(VENV)/.has-$(DEVICE)
	$(BIN)/python -m experiments.check_device $(ARGS)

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

reproduce studies: $(VENV)/.has-$(DEVICE)
	$(BIN)/python -m experiments.paper.$@ $(ARGS)

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build
	@echo 'Open docs/_build/index.html'

notebooks: $(VENV)/.has-notebooks $(VENV)/.has-$(DEVICE)
	$(BIN)/jupyter lab notebooks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
