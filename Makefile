PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint notebooks bench

demo: $(VENV)/.core
	$(BIN)/python -m jaxode

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto -q

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -n auto -q -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the notebooks, and saves their outputs in place.
notebooks: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

# numbalsoda is built from source, and needs gfortran and cmake.
bench: $(VENV)/.peers
	for name in sweeps gradients methods models large work_precision; do $(BIN)/python -m benchmarks.$$name || exit; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.peers: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
