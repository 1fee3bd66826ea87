PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint bench papers

demo: .venv/.runtime
	$(BIN)/python -m jaxepi

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# For the peers' rows, first: .venv/bin/pip install -e ".[bench]" (numbalsoda needs gfortran).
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
