# Each target sets up .venv first. Pass options to the main job with: make run ARGS="data=file data.path=prices.csv"
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
NATIVE := $(wildcard $(addprefix drlayers/_backends/interior/native/,*.h cpp/*pp))
KERNEL := $(wildcard drlayers/_backends/interior/native/gpu/*.cu*)

.PHONY: run test test-kernel test-oldest test-sanitized lint docs wheel

run: .venv/installed
	$(BIN)/drlayers $(ARGS)

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 $(ARGS)

# It needs PoCL and Oclgrind, which .ci/install-opencl installs on Debian.
test-kernel: .venv/installed-kernel
	$(BIN)/pytest --numprocesses 2 tests/kernel/check_*.py $(ARGS)

test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest --numprocesses 2 $(ARGS)

test-sanitized: .venv/installed-dev
	.ci/sanitize $(ARGS)

docs: .venv/installed-dev
	$(BIN)/mkdocs build

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE) $(KERNEL)
	$(CXX) -std=c++17 -O2 -fopenmp-simd -Wall -Wextra -Werror -c -o /dev/null $(filter %.cpp,$(NATIVE)) \
		-isystem $$($(BIN)/python -c "import sysconfig; print(sysconfig.get_path('include'))")

wheel: .venv/installed
	rm -rf build dist
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

.venv/installed: pyproject.toml setup.py constraints.txt $(NATIVE)
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) --editable '.[dev]'
	touch $@

.venv/installed-kernel: .venv/installed
	$(INSTALL) --editable '.[test-kernel]'
	touch $@

.venv-oldest/installed: pyproject.toml setup.py constraints-oldest.txt $(NATIVE)
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --constraint constraints-oldest.txt --editable '.[test]'
	touch $@
