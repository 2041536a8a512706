PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
# Processes use the cores better than threads do on tests this small.
PARALLEL := -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python $(PARALLEL)
NATIVE := $(shell find csrc -type f) setup.py

.PHONY: install demo test lint paper bench sanitize test-pyg test-oldest

$(VENV)/.torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) torch
	touch $@

$(VENV)/.installed: $(VENV)/.torch pyproject.toml $(NATIVE)
	$(PIP) --editable ".[dev]"
	touch $@

install: $(VENV)/.installed

demo: install
	$(BIN)/python examples/demo.py

test: install
	$(PYTEST)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: install
	$(BIN)/python -m benchmarks.paper

bench: install
	$(BIN)/python -m benchmarks.speed

# The tests of the kernels, on a build with AddressSanitizer and UBSan. Python is built without
# them, so their runtime is preloaded, and its own leaks are not looked for.
SANITIZERS := -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all -O1 -g
SANITIZED := tests/ops tests/bridge/test_against_reference.py tests/problem/test_feasibility.py \
	tests/continuous/test_simulate.py tests/exact/test_batches.py::test_each_graph_as_if_alone[fixed]
KERNELS := $(wildcard csrc/cpu/*.cpp)

build/sanitize/kernels.so: $(NATIVE)
	mkdir -p $(@D)
	$(CXX) -std=c++17 -shared -fPIC -fopenmp-simd -pthread -D_GLIBCXX_ASSERTIONS $(SANITIZERS) \
		-Icsrc $(KERNELS) -o $@

sanitize: install build/sanitize/kernels.so
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 CXXFLAGS="$(SANITIZERS)" \
		$(BIN)/python -m pytest --capture=sys --kernels=build/sanitize/kernels.so \
		-k "not opcheck" $(SANITIZED)

# PyPI has only the sources of these two. They go in a folder of their own, so that
# `make test` keeps running without them.
build/pyg/.built: $(VENV)/.torch
	$(PIP) ninja setuptools wheel
	PATH="$(abspath $(BIN)):$$PATH" $(PIP) --no-build-isolation --no-deps --upgrade \
		--target build/pyg torch-scatter torch-sparse
	touch $@

test-pyg: install build/pyg/.built
	PYTHONPATH=$(abspath build/pyg) $(BIN)/python -c "import torch_scatter, torch_sparse"
	PYTHONPATH=$(abspath build/pyg) $(PYTEST)

# The tests on the lowest version of everything that pyproject.toml bounds, in an environment of
# its own.
OLDEST ?= build/oldest

$(OLDEST)/bin/python:
	$(PYTHON) -m venv $(OLDEST)

$(OLDEST)/.installed: pyproject.toml $(NATIVE) | $(OLDEST)/bin/python
	grep -oE '"[][a-z_-]+>=[0-9.]+' pyproject.toml | grep -v setuptools \
		| sed -E 's/"|\[.*\]//g; s/>=/==/' > $(OLDEST)/lowest.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/lowest.txt --editable ".[dev]"
	touch $@

test-oldest: $(OLDEST)/.installed
	OMP_NUM_THREADS=1 $(OLDEST)/bin/python $(PARALLEL)
