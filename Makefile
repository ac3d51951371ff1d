PYTHON ?= python3
VENV ?= .venv
# The version of JAX to install. By default it is the newest that suits PYTHON.
JAX ?=
BIN = $(VENV)/bin
KERNEL_SOURCES = $(wildcard jaxlm/linalg/kernels/native/*.cc jaxlm/linalg/kernels/native/*.h)
# Each test process gets a core, so BLAS threads would only be in the way.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

.PHONY: demo test test-pure test-sanitized test-slow test-weekly test-install test-notebooks test-card lint docs pictures bench launches robustness

demo: $(VENV)/with-plot
	$(BIN)/python examples/quickstart.py

test: $(VENV)/with-test
	$(PYTEST)

# The tests of what the compiled kernels take over, run without them.
test-pure: $(VENV)/with-test
	JAXLM_KERNELS=0 $(PYTEST) tests/linalg tests/methods/test_active_set.py tests/running/test_batches.py

# Python was not built with AddressSanitizer, so its runtime is preloaded, and leaks are not counted.
test-sanitized: $(VENV)/with-dev
	mkdir -p build
	$(BIN)/python hatch_build.py build/sanitized.so -O1 -g -fsanitize=address
	export JAXLM_KERNEL_LIBRARY=$(CURDIR)/build/sanitized.so ASAN_OPTIONS=detect_leaks=0 \
	  LD_PRELOAD="$$(c++ -print-file-name=libasan.so) $$(c++ -print-file-name=libstdc++.so)"; \
	$(BIN)/python -c "import jaxlm; assert jaxlm.kernels_in_use()" && \
	$(PYTEST) tests/linalg/test_kernels.py

test-slow: $(VENV)/with-dev $(VENV)/with-bench
	$(PYTEST) -m "slow and not weekly" --timeout 900 -k "not test_installs and not test_notebooks"

test-weekly: $(VENV)/with-dev $(VENV)/with-bench
	$(PYTEST) -m "slow and weekly" --timeout 900

# The demo, and a wheel and a git URL installed outside the checkout.
test-install: $(VENV)/with-test
	$(PYTEST) -m slow --timeout 900 tests/test_package.py tests/test_manual.py -k "test_installs or test_quickstart"

# What people run in Colab.
test-notebooks: $(VENV)/with-test $(VENV)/with-notebooks
	$(PYTEST) -m slow --timeout 900 tests/test_manual.py -k "test_notebooks or README"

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

# JAX's CUDA plugin complains in every process that finds no card, so it gets its own environment.
launches:
	$(MAKE) build/cuda/with-card,bench VENV=build/cuda
	build/cuda/bin/python benchmarks/launches.py $(OPTIONS)

test-card:
	$(MAKE) build/cuda/with-card,test VENV=build/cuda
	JAX_PLATFORMS=cpu build/cuda/bin/python -m pytest -n 2 -m slow tests/running/test_card.py

robustness: $(VENV)/with-bench
	$(BIN)/python benchmarks/robustness.py $(CASES) $(OPTIONS)

$(VENV)/with-%: pyproject.toml hatch_build.py $(KERNEL_SOURCES)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[$*]" $(if $(JAX),jax==$(JAX) jaxlib==$(JAX))
	touch $@
