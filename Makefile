# Each target makes the virtual environment if need be, and installs what it needs there.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST_VENV ?= $(VENV)-oldest

# Thousands of short fits would otherwise spend a fifth of their time on faulting pages in again.
KEEP_FREED_MEMORY := GLIBC_TUNABLES=glibc.malloc.trim_threshold=268435456:glibc.malloc.mmap_threshold=33554432

# Byte-compiling whole libraries takes most of an install, so modules are compiled as they are used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-oldest lint docs check-install

demo: $(VENV)/.has-all
	$(BIN)/python examples/demo.py demo_output

test: SELECTED = -m "not slow"
test test-all: $(VENV)/.has-test
	$(KEEP_FREED_MEMORY) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 $(SELECTED)

# Old libraries may have no wheels for a new Python: set PYTHON to the oldest that is allowed.
test-oldest: $(OLDEST_VENV)/oldest.txt
	$(MAKE) test VENV=$(OLDEST_VENV) PIP_OPTIONS='--constraint $<'

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build -W -b html docs docs/_build

check-install:
	PYTHON=$(PYTHON) .ci/check-install

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(OLDEST_VENV)/oldest.txt: pyproject.toml .ci/oldest-versions
	$(PYTHON) -m venv $(OLDEST_VENV)
	$(PYTHON) .ci/oldest-versions >$@

.DELETE_ON_ERROR:
.PRECIOUS: $(VENV)/.has-%
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile $(PIP_OPTIONS) -e '.[$*]'
	touch $@
