# Every target installs what it needs into .venv: with uv if it is there, and otherwise with pip.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
UV ?= $(shell command -v uv)
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST_ARGS ?=
BENCHMARKS ?= $(basename $(notdir $(shell grep -l '^if __name__' benchmarks/*.py)))

ifeq ($(UV),)
CREATE := "$(PYTHON)" -m venv $(VENV)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
else
CREATE := "$(UV)" venv --quiet --python "$(PYTHON)" $(VENV)
INSTALL := "$(UV)" pip install --quiet --compile-bytecode --python $(BIN)/python
endif

.PHONY: help install demo ui test lint bench constraints

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / {printf "make %-12s %s\n", $$1, $$2}' Makefile

install: $(VENV)/.installed ## Install the ibpa command into .venv/bin

demo: $(VENV)/.installed ## Run the pipeline on synthetic logs
	$(BIN)/ibpa demo

ui: $(VENV)/.installed ## Open Dagster and MLflow on the results
	$(BIN)/ibpa ui

test: $(VENV)/.installed-dev ## Run the tests
	$(BIN)/python -m pytest $(PYTEST_ARGS)

lint: $(VENV)/.installed-dev ## Check format, style, types and the direction of imports
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-dev ## Run the benchmarks, or only BENCHMARKS="startup ..."
	@status=0; for name in $(BENCHMARKS); do \
		echo "== $$name"; $(BIN)/python -m benchmarks.$$name || status=1; \
	done; exit $$status

constraints: ## Pin the versions that pyproject.toml resolves to (needs uv)
	uv pip compile --quiet --no-header --no-annotate --python-version 3.11 \
		--extra dev --extra postgres pyproject.toml -o constraints.txt

$(BIN)/python:
	$(CREATE)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -c constraints.txt -e .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -c constraints.txt -e '.[dev,postgres]'
	@touch $@ $(VENV)/.installed
