PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: example install test docs dev lint

example: install
	$(BIN)/w90conn examples/afm_plus

install: $(VENV)/installed

test: install
	$(BIN)/python -m pytest -n 2 --dist worksteal

# Any warning fails the build, and a broken link or anchor is one.
docs: $(VENV)/docs-installed
	rm -rf build/manual
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs . build/manual
	@echo "The manual is at build/manual/index.html"

# The optional packages, and the linters. TBmodels goes in without the plotting and
# symmetry packages that it lists, which would hold NumPy at version 1.
dev: install
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	$(BIN)/python -m pip install --quiet --no-deps tbmodels fsc.export fsc.hdf5-io decorator
	touch $(VENV)/docs-installed

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@

$(VENV)/docs-installed: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@
