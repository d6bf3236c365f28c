PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-long search test-oldest install-oldest lint manual

# An interrupted demo carries on, and a finished one is shown again. Delete demo/ for a new run.
demo: $(VENV)/.has-fast
	$(BIN)/openmm-mws mobility --noise ou --tau-p 0.1 --output demo --resume

test: $(VENV)/.has-test
	$(BIN)/pytest -n auto --dist worksteal

test-slow: $(VENV)/.has-test $(VENV)/cuda
	$(BIN)/pytest -n auto --dist worksteal -m "slow and not long"

# The costliest repeats of the slow tests, which CI has no time for. Run them before a release.
test-long: $(VENV)/.has-test $(VENV)/cuda
	$(BIN)/pytest -n auto --dist worksteal -m long

# Hypothesis looks for new faults, for so many minutes in each of its tests of accelerate.
MINUTES ?= 30
search: $(VENV)/.has-test
	MWS_SEARCH_MINUTES=$(MINUTES) $(BIN)/pytest -n auto -m search --timeout 0 -rP

# The quick tests on the oldest OpenMM that is supported, in an environment of their own.
OLDEST = VENV=$(VENV)-oldest PINS=openmm==8.2.0
test-oldest:
	$(MAKE) test $(OLDEST)

install-oldest:
	$(MAKE) $(VENV)-oldest/.has-test $(OLDEST)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning is an error.
manual: $(VENV)/.has-manual
	$(BIN)/mkdocs build

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@

# OpenMM's CUDA plugin and NVIDIA's compiler, for tests/test_cuda.py. They exist for Linux; elsewhere it is skipped.
$(VENV)/cuda: $(VENV)/.has-test
	-$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $@ "nvidia-cuda-nvrtc>=13,<14" \
		OpenMM-CUDA-13==$$($(BIN)/python -c "import importlib.metadata as m; print(m.version('openmm'))")
