# Each target creates the environment that it needs. Only Python 3.11+ and make are required.
PYTHON ?= python3
PEER_PYTHON ?= python3.12
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-oldest lint reference benchmark peers clean

demo: $(VENV)/core
	$(BIN)/python examples/demo.py

test: $(VENV)/dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

# The lowest version of each requirement is the one after ">=" in pyproject.toml.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^all/p' pyproject.toml | grep -o '[a-z-]*>=[0-9.]*' | sed 's/>=/==/' >.venv-oldest/pins
	.venv-oldest/bin/pip install -q -c .venv-oldest/pins -e '.[all,test]'
	NUMBA_CACHE_DIR=.venv-oldest/kernels .venv-oldest/bin/python -m pytest -q -n 2 --dist loadfile

reference: $(VENV)/core
	$(BIN)/python docs/write_api.py

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Rewrites the tables of docs/performance.md. Peers that are not installed are skipped.
benchmark: $(VENV)/dev
	$(BIN)/python -m benchmarks --write

# Each Python peer gets its own environment, since their requirements conflict.
peers:
	for peer in svy svy-sae rimpy; do \
	  $(PEER_PYTHON) -m venv .venv-peers/$$peer && .venv-peers/$$peer/bin/pip install -q $$peer polars || exit 1; \
	done

clean:
	rm -rf $(VENV) .venv-oldest .venv-peers

$(VENV)/core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/dev: $(VENV)/core
	$(BIN)/pip install -q -e '.[dev]'
	touch $@
