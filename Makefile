PYTHON ?= python3
VENV ?= .venv
# The version of JAX to install. By default it is the newest that suits PYTHON.
JAX ?=
BIN = $(VENV)/bin
KERNEL_SOURCES = $(wildcard jaxlm/linalg/kernels/native/*.cc jaxlm/linalg/kernels/native/*.h)
# Each test process gets a core, so BLAS threads would only be in the way. Neighbouring tests share
# compiled code, so each process takes a run of them.
PYTEST = OPENBLAS_NUM_THREADS=1 $(1) -m pytest --dist worksteal
# The GPU targets install nothing. They use PYTHON if it has JAX, and else the environment in VENV.
READY = PYTHONPATH=$(CURDIR):$$PYTHONPATH $(shell $(PYTHON) -c "import jax" 2>/dev/null && echo $(PYTHON) || echo $(BIN)/python)

.PHONY: demo test test-all gpu-test gpu-bench lint docs pictures bench launches robustness search

demo: $(VENV)/with-plot
	$(BIN)/python examples/quickstart.py

test: $(VENV)/with-test
	$(call PYTEST,$(BIN)/python) -n 2 $(OPTIONS)

test-all:
	.ci/all

# Compiling takes nearly all of the time, so each core gets a process.
gpu-test:
	$(call PYTEST,$(READY)) -n auto --maxprocesses 12 -v --gpu tests/gpu $(OPTIONS)

gpu-bench:
	$(READY) benchmarks/gpu.py $(OPTIONS)

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/with-dev
	$(BIN)/mkdocs build --strict

pictures: $(VENV)/with-examples
	for name in $(basename $(notdir $(wildcard docs/pictures/*.png))); do \
	  $(BIN)/python examples/$$name.py && cp figures/$$name.png docs/pictures || exit 1; \
	done

bench: $(VENV)/with-bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/programs.py --only dense controllers $(if $(CASES),--cases $(CASES))
	$(BIN)/python benchmarks/fits.py --only peaks
	$(BIN)/python benchmarks/functions.py
	$(BIN)/python benchmarks/roads.py $(if $(CASES),--cases $(CASES))
	$(BIN)/python benchmarks/cones.py
	$(BIN)/python benchmarks/size.py
	$(BIN)/python benchmarks/costs.py

# JAX's CUDA plugin complains in every process that finds no GPU, so it gets its own environment.
launches:
	$(MAKE) build/cuda/with-cuda-compiler,bench VENV=build/cuda
	build/cuda/bin/python benchmarks/launches.py $(OPTIONS)

robustness: $(VENV)/with-bench
	$(BIN)/python benchmarks/robustness.py $(CASES) $(OPTIONS)

search: $(VENV)/with-test
	$(BIN)/python benchmarks/search.py $(OPTIONS)

$(VENV)/with-%: pyproject.toml hatch_build.py $(KERNEL_SOURCES)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -e ".[$*]" $(if $(JAX),jax==$(JAX) jaxlib==$(JAX))
	touch $@
