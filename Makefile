# Each target builds the virtual environment that it needs.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# Python compiles just the modules that are imported, which is quicker than pip's compiling them all.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check

# Where NVIDIA's driver answers, take the extra that matches it. Its banner says "CUDA Version" or "CUDA UMD Version".
# CUDA 13 cannot compile for a card before Turing (7.5), whatever the driver.
SMI ?= nvidia-smi
CUDA := $(shell $(SMI) 2>/dev/null | sed -n 's/.*CUDA [A-Z ]*Version: *\([0-9][0-9]*\).*/\1/p' | head -n 1)
CARDS := $(shell $(SMI) --query-gpu=compute_cap --format=csv,noheader 2>/dev/null | grep '^[0-9]')
OLD_CARDS := $(filter 5.% 6.% 7.0 7.2,$(CARDS))
GPU := $(if $(filter-out 9 10 11,$(CUDA)),$(if $(filter 12,$(CUDA))$(OLD_CARDS),cuda12,cuda13))
$(if $(and $(CARDS),$(if $(GPU),,none)),$(warning a GPU is here, but its driver shows no CUDA 12 or later: it is not used))
COMMA := ,
EXTRAS := dev,plot,cluster,$(if $(filter cuda12,$(GPU)),compile12,compile)$(if $(GPU),$(COMMA)$(GPU))
GPU_PEERS := 'cuda-toolkit[cusparse,curand]'
DESK := examples/desk

.PHONY: demo test quick lint suite bench

demo: $(VENV)/product
	$(BIN)/gpupricer var $(DESK)/book.csv --as-of 2027-01-04 --currency USD --history $(DESK)/history.csv \
		--market $(DESK)/market.csv --market EURUSD=$(DESK)/EURUSD.csv --scripts $(DESK)/payoffs.py

test:
	$(MAKE) --no-print-directory --jobs 2 lint suite

# For daily work: ruff, and the tests that need few kernels.
quick: $(VENV)/development
	$(BIN)/ruff check .
	$(BIN)/pytest -q -n auto --dist worksteal -m quick

lint: $(VENV)/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

suite: $(VENV)/development $(VENV)/cupy
	$(BIN)/pytest -q -n auto --dist worksteal

bench: $(VENV)/peers
	$(BIN)/python -m bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/product: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.$(if $(GPU),[$(GPU)])'
	touch $@

$(VENV)/development: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[$(EXTRAS)]'
	touch $@ $(VENV)/product

# The real CuPy, off the path, for the tests that hold the stand-in to it.
$(VENV)/cupy: pyproject.toml | $(BIN)/python
	$(INSTALL) --upgrade --no-deps --target $@ 'cupy-cuda13x>=14'
	touch $@

$(VENV)/peers: $(VENV)/development
	$(INSTALL) -e '.[bench]' $(if $(GPU),$(GPU_PEERS))
	touch $@
