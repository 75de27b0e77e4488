PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs install

demo: install
	$(BIN)/ems demo

test: install .venv/duckdb-1.5
	$(BIN)/pytest --numprocesses=2 --dist=loadfile

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed
	$(BIN)/python -m pipelines.manual docs

install: .venv/.compiled

.venv/.compiled: .venv/.installed
	$(BIN)/python -m pipelines.precompile
	touch $@

# The oldest client that must open the warehouse.
.venv/duckdb-1.5: | .venv/.installed
	$(BIN)/python -m pip install --disable-pip-version-check $(PIP_FLAGS) --no-deps --target $@ 'duckdb==1.5.*'

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --disable-pip-version-check $(PIP_FLAGS) --editable '.[dev]'
	touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "ems-features needs Python 3.11 or later. Name one: make PYTHON=python3.11" >&2; exit 2; }
	$(PYTHON) -m venv .venv
