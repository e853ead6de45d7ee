# Each target sets up what it needs in $(VENV), so a fresh clone needs only Python 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet
# Ratios must come from the kernels that OpenBLAS picks for this processor.
NATIVE := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE

.PHONY: demo test lint bench accuracy

demo: $(VENV)/.base
	$(BIN)/pss demo

test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest -W error -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(NATIVE) $(BIN)/python -m pytest benchmarks --benchmark-columns=min,median,rounds --benchmark-time-unit=ms

accuracy: $(VENV)/.bench
	$(BIN)/python -m benchmarks.accuracy $(PSS_DATA)

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	touch $@

$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(INSTALL) -e ".[$*]"
	touch $@
