PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
TESTED_EXTRAS = dev,train,multiagent,cluster,cvxpy,peers
LOWEST = $(VENV)-lowest
PYTEST = -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# pip compiles no bytecode here, as most modules are never imported. Python must then keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-lowest lint docs bench

demo: $(VENV)/core-installed
	@$(BIN)/evshare demo

test: $(VENV)/all-installed
	$(BIN)/python $(PYTEST)

test-quick: $(VENV)/all-installed
	$(BIN)/python $(PYTEST) -m "not slow"

test-lowest: $(LOWEST)/installed
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/python $(PYTEST)

docs: $(VENV)/docs-installed
	$(BIN)/python docs/tools/build_site.py

bench: $(VENV)/all-installed
	$(BIN)/python -m benchmarks.speed

lint: $(VENV)/all-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	MYPY_NUM_WORKERS=2 $(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "evshare needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	@$(PYTHON) -m venv $(VENV)

$(VENV)/core-installed: setup.cfg constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV)."
	@$(INSTALL) .
	@touch $@

$(VENV)/docs-installed: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) ".[docs]"
	@touch $@ $(VENV)/core-installed

$(VENV)/all-installed: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) ".[$(TESTED_EXTRAS),docs]"
	@touch $@ $(VENV)/core-installed $(VENV)/docs-installed

# Every dependency at its lower bound. setup.cfg does not bound torch, so it keeps the pin of constraints.txt.
# pandapower needs pandas 2, so only here are imported feeders tested against it. Later ones need more than the bounds.
# The tests use HiGHS, which only a later cvxpy brings along.
$(LOWEST)/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n 's/^ *\([A-Za-z0-9_.-]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg > $(LOWEST)/bounds.txt
	sed -n '/^torch==/p' constraints.txt >> $(LOWEST)/bounds.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --constraint $(LOWEST)/bounds.txt \
		--editable ".[$(TESTED_EXTRAS)]" pandapower==3.1.2 highspy
	@touch $@
