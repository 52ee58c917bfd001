PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: example install test dev lint

example: install
	$(BIN)/w90conn examples/afm_plus

install: $(VENV)/installed

test: install
	$(BIN)/python -m pytest -n 2 --dist worksteal

# The optional packages, and the linters. TBmodels goes in without the plotting and
# symmetry packages that it lists, which would hold NumPy at version 1.
dev: install
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	$(BIN)/python -m pip install --quiet --no-deps tbmodels fsc.export fsc.hdf5-io decorator

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@
