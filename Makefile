PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-quick lint bench conformance

demo: .venv/installed
	$(BIN)/odesweep run malaria-vertical-prcc --out results/demo --overwrite

test: .venv/installed-dev
	$(BIN)/pytest -n auto

# Keeps its compiled kernels, so only the first run after a change in odesweep/kernels is slow.
test-quick: .venv/installed-dev
	ODESWEEP_CACHE_DIR=$(CURDIR)/build/kernels $(BIN)/pytest -n auto -m "not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

conformance: .venv/installed-dev
	$(BIN)/python tests/conformance.py $(CASES)

bench: .venv/installed-bench
	$(BIN)/python benchmarks/rk4.py
	$(BIN)/python benchmarks/lanes.py
	$(BIN)/python benchmarks/first_result.py
	$(BIN)/python benchmarks/solvers.py docs/work-precision.png
	$(BIN)/python benchmarks/dimensions.py
	$(BIN)/python benchmarks/gradients.py
	$(BIN)/python benchmarks/seasons.py
	$(BIN)/python benchmarks/control.py
	$(BIN)/python benchmarks/sobol.py
	$(BIN)/python benchmarks/fit.py
	$(BIN)/python benchmarks/posterior.py
	$(BIN)/python benchmarks/tuning.py
	$(BIN)/python benchmarks/sbml.py
	$(BIN)/python benchmarks/stiff.py
	$(BIN)/python benchmarks/stiff_methods.py
	$(BIN)/python benchmarks/stiff_gradients.py
	$(BIN)/python benchmarks/events.py
	$(BIN)/python benchmarks/whole_study.py
	$(BIN)/python benchmarks/batch.py
	$(BIN)/python benchmarks/large.py

.venv/installed: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "Python 3.11+ is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: .venv/installed
	$(BIN)/pip install --quiet --only-binary heyoka --editable '.[$*]'
	touch $@
