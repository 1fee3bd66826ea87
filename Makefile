PYTHON ?= python3
BIN := .venv/bin
# The CUDA compiler runs without a GPU from JAX 0.12 on, which needs a later Python than jaxepi does.
GPU_PYTHON ?= $(shell .ci/later-python)
# Each worker starts on its own half of the folders, whose tests share programs, and then helps the other.
PYTEST := -m pytest -q -n 2 --dist worksteal
# The tests start many processes, which would each compile the same Python files.
unexport PYTHONDONTWRITEBYTECODE
# Compiling takes and frees memory all the time. With these, glibc keeps it and asks the system for less.
MALLOC := glibc.malloc.hugetlb=1:glibc.malloc.top_pad=67108864:glibc.malloc.trim_threshold=1073741824
test test-slow test-accelerator docs: export GLIBC_TUNABLES := $(MALLOC):glibc.malloc.tcache_count=4000

.PHONY: demo test test-slow test-accelerator test-gpu lint docs bench papers

demo: .venv/.runtime
	$(BIN)/python -m jaxepi

test: .venv/.dev
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(BIN)/python $(PYTEST) -m slow

# Runs the accelerator's program on CPU devices.
DEVICES ?= 4
TESTS ?= tests/solve tests/analysis tests/fitting
test-accelerator: .venv/.dev
	JAXEPI_PROGRAM=gpu JAX_NUM_CPU_DEVICES=$(DEVICES) $(BIN)/python $(PYTEST) -m "not slow" $(TESTS)

# Compiles for H100s and counts what the programs launch. It needs no GPU, and runs nothing on one.
# Diffrax's checks call back to the host, which cannot be compiled without a GPU, so its tests turn them off.
CUDA_TESTS := JAXEPI_TEST_CUDA=1 JAXEPI_PROGRAM= JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 \
	JAX_ENABLE_COMPILATION_CACHE=0 JAX_DISABLE_MOST_OPTIMIZATIONS=0 .venv-gpu/bin/python $(PYTEST) -rP tests/gpu/test_cuda.py
test-gpu: .venv-gpu/.cuda
	$(CUDA_TESTS) -k "not plain_diffrax"
	EQX_ON_ERROR=nan $(CUDA_TESTS) -k plain_diffrax

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the examples of every page that is out of date, and fails on any warning. Open site/index.html.
docs: .venv/.docs
	rm -rf site
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --doctree-dir docs/_results/doctrees $(SPHINXOPTS) docs site

# For the peers' rows, first: .venv/bin/pip install --prefer-binary -e ".[bench]" (numbalsoda needs gfortran).
bench: .venv/.dev
	$(BIN)/python -m experiments.benchmarks

papers: .venv/.runtime
	$(BIN)/python -m experiments.papers

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxepi needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ .venv/.runtime

.venv-gpu/.cuda: pyproject.toml
	@test -n "$(GPU_PYTHON)" || { echo "test-gpu needs Python 3.13: try make test-gpu GPU_PYTHON=/path/to/python"; exit 1; }
	$(GPU_PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install -q -e ".[cuda]" pytest pytest-xdist
	touch $@

.venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@ .venv/.runtime
