# Each target sets up .venv first. Pass options to the main job with: make run ARGS="data=file data.path=prices.csv"
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test test-oldest lint docs wheel

run: .venv/installed
	$(BIN)/drlayers $(ARGS)

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 $(ARGS)

test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest --numprocesses 2 $(ARGS)

docs: .venv/installed-dev
	$(BIN)/mkdocs build --quiet

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/installed
	rm -rf build dist
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) --editable '.[dev]'
	touch $@

.venv-oldest/installed: pyproject.toml constraints-oldest.txt
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --constraint constraints-oldest.txt --editable '.[test]'
	touch $@
