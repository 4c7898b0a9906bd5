PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint bench

demo: $(VENV)/core-installed
	$(BIN)/evshare compare --bills nash --out results

test: $(VENV)/all-installed
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

bench: $(VENV)/core-installed
	$(BIN)/python -m benchmarks.speed

lint: $(VENV)/all-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "evshare needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/core-installed: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

$(VENV)/all-installed: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) ".[dev,train,multiagent,cluster]" --no-compile
	@touch $@ $(VENV)/core-installed
