PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
TESTS ?=
# In the order of collection the quick doctests come last, so the workers end together.
PYTEST = pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(TESTS)

# Without cached bytecode, each of the many child processes would parse the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test docs lint benchmark wheel-check oldest newest

demo: $(VENV)/installed
	$(BIN)/geohmm demo

test: $(VENV)/installed-test
	$(BIN)/$(PYTEST)

# Also runs the notebooks. Every page is read afresh, so that no earlier warning is forgotten.
docs: $(VENV)/installed-docs
	rm -rf docs/_build docs/reference
	$(BIN)/sphinx-build --fail-on-warning --builder html docs docs/_build/html

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python tools/check_private_names.py geohmm

benchmark: $(VENV)/installed-benchmark
	$(BIN)/python -m benchmarks

# Builds a wheel, installs it in a new environment and runs the demo outside the checkout.
wheel-check: $(VENV)/installed-test
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(BIN)/python -m build --outdir "$$folder" .; \
	$(PYTHON) -m venv "$$folder/env"; \
	"$$folder/env/bin/pip" install --quiet "$$folder"/*.whl; \
	cd "$$folder"; env/bin/geohmm demo; test -s *.gpkg

# Runs the tests on the lower version bounds of pyproject.toml.
oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	sed -n 's/^    "\([A-Za-z0-9-]*\)[^>]*>=\(.*\)",$$/\1==\2/p' pyproject.toml > $(VENV)-oldest/pins
	$(VENV)-oldest/bin/pip install --quiet --constraint $(VENV)-oldest/pins --editable '.[test]'
	$(VENV)-oldest/bin/$(PYTEST)

# Runs the tests on the latest numba, pandas and xarray. Fails if another package holds one back.
newest:
	$(PYTHON) -m venv $(VENV)-newest
	$(VENV)-newest/bin/pip install --quiet --upgrade --editable '.[test]' numba pandas xarray
	! $(VENV)-newest/bin/pip list --outdated | grep -E '^(numba|pandas|xarray) '
	$(VENV)-newest/bin/$(PYTEST)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
