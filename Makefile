# `make demo` and `make test` set up a virtual environment first. PYTHON picks the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint benchmark

demo: $(VENV)/.library
	$(BIN)/python examples/paper_mcmc.py --out output

test: $(VENV)/.tools
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-slow: $(VENV)/.tools
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "slow and not exhaustive"

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.tools
	$(BIN)/python -m benchmarks --device cpu

$(VENV)/.library: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.tools: $(VENV)/.library
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@
