PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint

# An interrupted demo carries on, and a finished one is shown again. Delete demo/ for a new run.
demo: $(VENV)/.has-fast
	$(BIN)/openmm-mws mobility --noise ou --tau-p 0.1 --output demo --resume

test: $(VENV)/.has-test
	$(BIN)/pytest -n auto --dist worksteal

test-slow: $(VENV)/.has-test
	$(BIN)/pytest -n auto --dist worksteal -m slow

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
