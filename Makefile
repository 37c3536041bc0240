PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-all soak lint docs notebooks bench conformance stochastic-suite biomodels petab-suite nvidia amici

demo: $(VENV)/.core
	$(BIN)/python -m jaxode

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --dist worksteal -q

test-slow: $(VENV)/.test nvidia
	$(BIN)/python -m pytest -n auto --dist worksteal -q -m "slow and not matrix"

# Every test, with every method in every case.
test-all: $(VENV)/.test nvidia
	$(BIN)/python -m pytest -n auto --dist worksteal -q -m ""

# Generated problems on fresh seeds. OPTIONS="--count 500" sets their number instead; see --help for the rest.
MINUTES ?= 10
soak: $(VENV)/.petab
	$(BIN)/python -m tests.generated.soak $(if $(findstring --count,$(OPTIONS)),,--minutes $(MINUTES)) $(OPTIONS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

# Runs the notebooks, and saves their outputs in place.
notebooks: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

# SUITE is a copy of github.com/sbmlteam/sbml-test-suite. A run that is stopped goes on from where it was.
conformance: $(VENV)/.sbml
	$(BIN)/python -m benchmarks.conformance "$(or $(SUITE),$(error Set SUITE to the folder of the SBML Test Suite))" $(OPTIONS)

# The stochastic reaction models of that suite.
stochastic-suite: $(VENV)/.sbml
	$(BIN)/python -m benchmarks.stochastic_suite "$(or $(SUITE),$(error Set SUITE to the folder of the SBML Test Suite))" $(OPTIONS)

# MODELS is the folder `biomodels` of github.com/sys-bio/BiomodelsStore. This too goes on from where it was.
biomodels: $(VENV)/.roadrunner
	$(BIN)/python -m benchmarks.biomodels "$(or $(MODELS),$(SUITE),$(error Set MODELS to the folder of the curated BioModels))" $(OPTIONS)

# SUITE is a copy of github.com/PEtab-dev/petab_test_suite.
petab-suite: $(VENV)/.petab
	$(BIN)/python -m benchmarks.petab_suite "$(or $(SUITE),$(error Set SUITE to the folder of the PEtab test suite))" $(OPTIONS)

# numbalsoda is built from source, and needs gfortran and cmake. For JAXODE_MODELS, see docs/performance.md.
bench: $(VENV)/.peers nvidia amici
	for name in headline step sweeps published first_result derivatives fitting switches stochastic mechanics gradients methods models large cuda work_precision; do \
		PATH="$(abspath $(BIN)):$$PATH" python -m benchmarks.$$name || exit; done

# AMICI is built from source, with g++, in about five minutes. It compiles each model later with the same tools.
amici: $(VENV)/.amici

$(VENV)/.amici: $(VENV)/.petab
	$(BIN)/python -m pip install -q --upgrade setuptools setuptools-scm wheel swig ninja cmake-build-extension scipy-openblas64
	$(BIN)/python -m pip install -q 'petab==0.8.*' 'pypesto==0.7.*' 'fides==0.8.*'
	PATH="$(abspath $(BIN)):$$PATH" python -m pip install -q --no-build-isolation 'amici==1.0.*'
	touch $@

# NVIDIA's assembler, and XLA's GPU compiler for the JAX that is installed: 250 MB, for Linux. Neither needs a GPU.
nvidia: $(VENV)/nvidia/.installed

$(VENV)/nvidia/.installed: $(VENV)/.core
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && $(BIN)/python -m pip install -q --upgrade --no-deps \
		--target $(@D) jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version 'nvidia-cuda-nvcc==13.5.*' 'nvidia-nvvm==13.5.*'
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.peers $(VENV)/.sbml $(VENV)/.petab $(VENV)/.roadrunner: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --prefer-binary -e ".[$*]"
	touch $@
