PYTHON ?= python3
BIN := .venv/bin
PIP = $(BIN)/python -m pip install --disable-pip-version-check $(PIP_FLAGS)
TORCH := 2.13.0

ifeq ($(OS),Windows_NT)
$(error ems-features does not run on Windows. Install it inside WSL: see docs/install.md)
endif

.PHONY: demo test test-quick lint docs install

demo: install
	$(BIN)/ems demo

test: install .venv/duckdb-1.5
	$(BIN)/pytest --numprocesses=2 --dist=loadfile

test-quick: install
	$(BIN)/pytest --numprocesses=2 --dist=loadfile -m "not slow"

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed
	$(BIN)/python -m pipelines.manual docs
	$(BIN)/mkdocs build --strict

install: .venv/.compiled

.venv/.compiled: .venv/.installed $(wildcard models/simulator/*.py models/policies/*.py)
	$(BIN)/python -m pipelines.precompile
	touch $@

# The oldest client that must open the warehouse.
.venv/duckdb-1.5: | .venv/.installed
	$(PIP) --no-deps --target $@ 'duckdb==1.5.*'

.venv/.installed: pyproject.toml | .venv/.torch
	$(PIP) --editable '.[dev]'
	touch $@

# On Linux, pip's usual PyTorch brings 2.7 GB of CUDA libraries. Take the CPU build from pip's own sources if
# they have it, or else through uv, which knows where PyTorch publishes it.
.venv/.torch: | $(BIN)/python
ifeq ($(shell uname -s),Linux)
	@$(PIP) --no-deps 'torch==$(TORCH)+cpu' 2>/dev/null || \
		{ $(PIP) uv && $(BIN)/uv pip install --python $(BIN)/python --torch-backend cpu --no-deps 'torch==$(TORCH)'; } || \
		echo "The CPU build of PyTorch could not be fetched, so the larger CUDA build will be installed." >&2
endif
	touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15))' || \
		{ echo "ems-features needs Python 3.11 to 3.14. Name one: make PYTHON=python3.11" >&2; exit 2; }
	$(PYTHON) -m venv .venv
