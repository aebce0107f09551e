# Each target builds the virtual environment that it needs.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

# Where NVIDIA's driver answers, take the extra that matches it. CUDA 12 brings its own NVRTC.
CUDA := $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA Version: \([0-9]*\).*/\1/p')
GPU := $(if $(filter 12,$(CUDA)),cuda12,$(if $(CUDA),cuda13))
COMPILE := $(if $(filter 12,$(CUDA)),'cuda-bindings==12.*',-e '.[compile]')
GPU_PEERS := 'cuda-toolkit[cusparse,curand]'

.PHONY: demo test bench

demo: $(VENV)/product
	$(BIN)/gpupricer price examples/book.csv --as-of 2027-01-04

test: $(VENV)/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --dist worksteal

bench: $(VENV)/development
	$(BIN)/python -m bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/product: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.$(if $(GPU),[$(GPU)])'
	touch $@

$(VENV)/development: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[dev,plot,cluster]' $(COMPILE) $(if $(GPU),-e '.[$(GPU)]' $(GPU_PEERS))
	@# The real CuPy, off the path, for the tests that hold the stand-in to it.
	$(INSTALL) --upgrade --no-deps --target $(VENV)/cupy 'cupy-cuda13x>=14'
	touch $@ $(VENV)/product
