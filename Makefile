# Everything installs into .venv and the user's cache; nothing needs root.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests fill the cores with processes, so NumPy's threads would only spin. They also start Python
# hundreds of times, so it keeps its bytecode.
PYTEST := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n auto --maxprocesses 8
# A file's tests share their simulated runs and builds, so each file stays in one process.
BY_FILE := --dist loadfile --no-loadscope-reorder
# One process more than there are cores, since some tests only wait while a facility runs in real time.
SPARE_PROCESS = -n $$(($$(nproc) + 1))
NOT_THE_HOSTS := boards formal gateware manual sim system
BENCHMARKS ?= $(filter-out _%,$(basename $(notdir $(wildcard benchmarks/*.py))))

# A plain `pip install .` leaves a copy in .venv, which would hide every later edit from the tests.
export PYTHONPATH := $(CURDIR)/host:$(CURDIR)/gateware:$(CURDIR)/boards:$(CURDIR)/sim

# `make sim` and `make waves` take BENCH=master|slave|chain, TEST=NAME and SIM=icarus|verilator.
TESTBENCH := $(BIN)/python -m deepstamp_sim.testbench --bench="$$BENCH" --test="$$TEST" --sim="$$SIM"
$(foreach name,bench test sim,$(if $(filter command line,$(origin $(name))),\
    $(error Write BENCH, TEST and SIM in capitals)))

.PHONY: demo sim waves test quick sweeps install lint docs prove bitstreams soak bench clean

demo: $(VENV)/.sim
	@$(BIN)/python -m deepstamp_sim.demo $(CAPTURE)

sim: $(VENV)/.sim
	@$(TESTBENCH)

waves: $(VENV)/.sim
	@$(TESTBENCH) --waves build/waves

test: install
	$(PYTEST) $(BY_FILE) $(SPARE_PROCESS)

quick: install
	$(PYTEST) $(BY_FILE) $(SPARE_PROCESS) -m 'not (soak or sweep or slow)' $(NOT_THE_HOSTS:%=--ignore=tests/%)

# The cases that `make test` leaves out of its samples.
sweeps: install
	$(PYTEST) $(BY_FILE) -m 'sweep and soak'

install: $(VENV)/.snews

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "Open build/docs/index.html"

prove: install
	$(PYTEST) -m proof tests/formal

bitstreams: install
	$(PYTEST) -m bitstream

soak: install
	$(PYTEST) -m soak

bench: install
	@set -e; for name in $(BENCHMARKS); do echo "## $$name"; $(BIN)/python -m benchmarks.$$name; done

clean:
	rm -rf $(VENV) build dist run

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "deepstamp needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra.
$(VENV)/.%: pyproject.toml | $(BIN)/pip
	@echo "Installing deepstamp[$*] into $(VENV)"
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@

# The tests validate SNEWS messages with this. Its own requirements would hold NumPy below 2.
$(VENV)/.snews: $(VENV)/.dev
	@$(BIN)/pip install --quiet --disable-pip-version-check --no-deps snews-data-formats==1.1.1
	@touch $@

.PRECIOUS: $(BIN)/pip $(VENV)/.%
