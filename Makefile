# Each target but gpu-report sets up what it needs in $(VENV), so a fresh clone needs only Python 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BACKEND ?= numpy
DEVICE ?=
# A command that gives its arguments a CuPy; empty on a machine that has a GPU.
WITH_CUPY ?=
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet
SERIAL := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
PYTEST := -m pytest -W error -n auto --maxprocesses 4 --dist worksteal
# Ratios must come from the kernels that OpenBLAS picks for this processor.
BENCH := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m pytest benchmarks --backend=$(BACKEND) \
	--device=$(DEVICE) --benchmark-columns=min,median,rounds --benchmark-time-unit=ms

.PHONY: demo test test-numpy test-minimal test-cupy test-lowest lint docs bench bench-full gpu-report accuracy

demo: $(VENV)/.base
	$(BIN)/pss demo

test: $(VENV)/.test
	$(SERIAL) $(BIN)/python $(PYTEST)

test-numpy: $(VENV)/.test-numpy
	PSS_NUMPY_ONLY=1 $(SERIAL) $(BIN)/python $(PYTEST)

# With no optional package at all, every test must pass or skip.
test-minimal:
	$(PYTHON) -m venv $(VENV)-minimal
	$(VENV)-minimal/bin/python -m pip install --quiet -e . pytest pytest-xdist
	$(SERIAL) $(VENV)-minimal/bin/python $(PYTEST) -m "not slow"

test-cupy: $(VENV)/.test
	$(SERIAL) $(WITH_CUPY) $(BIN)/python $(PYTEST) -k cupy

# The estimator checks of scikit-learn 1.6 cannot be imported without SCIPY_ARRAY_API.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	$(VENV)-lowest/bin/python .ci/lowest.py > $(VENV)-lowest/pins.txt
	$(VENV)-lowest/bin/python -m pip install --quiet -r $(VENV)-lowest/pins.txt -e .
	SCIPY_ARRAY_API=1 $(SERIAL) $(VENV)-lowest/bin/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	MPLBACKEND=Agg $(BIN)/python -m sphinx -W --keep-going -q docs docs/_build/html

bench: $(VENV)/.bench
	$(BENCH) $(ARGS)

bench-full: $(VENV)/.bench
	$(BENCH) --full $(ARGS)

# It installs nothing, so that it runs without a network.
gpu-report:
	$(WITH_CUPY) $(if $(wildcard $(VENV)/.test),$(BIN)/python,$(PYTHON)) -m benchmarks.gpu_report $(ARGS)

accuracy: $(VENV)/.bench
	$(BIN)/python -m benchmarks.accuracy $(PSS_DATA)

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	touch $@

$(VENV)/.test $(VENV)/.test-numpy $(VENV)/.bench $(VENV)/.docs: $(VENV)/.%: $(VENV)/.base
	$(INSTALL) -e ".[$*]"
	touch $@
