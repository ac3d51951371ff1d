PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Each test process gets a core, so BLAS threads would only be in the way.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

.PHONY: demo test test-slow test-versions lint docs bench robustness

demo: $(VENV)/with-plot
	$(BIN)/python examples/quickstart.py

test: $(VENV)/with-test
	$(PYTEST)

test-slow: $(VENV)/with-dev $(VENV)/with-bench
	$(PYTEST) -m slow --timeout 900

# The quick tests with another Python and JAX: make test-versions PYTHON=python3.13 JAX=0.10.1
test-versions:
	$(PYTHON) -m venv --clear build/other
	build/other/bin/pip install -q -e ".[test]" $(if $(JAX),jax==$(JAX) jaxlib==$(JAX))
	$(MAKE) test VENV=build/other --assume-old=build/other/with-test

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/with-dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/with-bench
	$(BIN)/python benchmarks/speed.py

robustness: $(VENV)/with-bench
	$(BIN)/python benchmarks/robustness.py $(CASES) $(OPTIONS)

$(VENV)/with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
