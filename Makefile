# Every target installs what it needs into .venv: with uv if it is there, and otherwise with pip.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
UV ?= $(shell command -v uv)
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := $(VENV)/lowest
# The digest of the dependencies with which `make test-lowest` last passed. It is committed.
LOWEST_PASSED := .ci/lowest-passed
DIGEST := "$(PYTHON)" .ci/dependency_digest.py
OLD_DUCKDB := $(VENV)/duckdb-1
PYTEST_ARGS ?=
# By file, because the tests of a file share its fixtures. Many wait on servers, so there is one more
# worker than there are cores.
PARALLEL := -n $(shell expr $$(getconf _NPROCESSORS_ONLN) + 1) --dist loadfile --no-loadscope-reorder
# Something of every layer, in under a minute on two cores once the kernels are compiled.
QUICK_TESTS := tests/auction tests/compatibility tests/decision/test_promotion.py tests/market tests/settings \
	tests/budgets/test_logged_spend.py tests/counterfactual/test_simulation.py \
	tests/defs/test_asset.py tests/estimation/clicks tests/estimation/values \
	tests/ingest/test_loading.py tests/learning/test_monitoring.py tests/pricing/test_solvers.py \
	tests/report/test_opening.py tests/robust/test_hedging.py tests/serving/test_app.py \
	tests/tracking/test_outages.py tests/warehouse/test_database.py
BENCHMARKS ?= $(basename $(notdir $(shell grep -l '^if __name__' benchmarks/*.py)))

ifeq ($(UV),)
CREATE := "$(PYTHON)" -m venv $(VENV)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
else
CREATE := "$(UV)" venv --quiet --python "$(PYTHON)" $(VENV)
INSTALL := "$(UV)" pip install --quiet --python $(BIN)/python
export UV_COMPILE_BYTECODE ?= 1
endif

.PHONY: help install install-dev demo ui test test-quick test-lowest test-lowest-if-changed lint \
	bench constraints

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-12s %s\n", $$1, $$2}' Makefile

install: $(VENV)/.installed ## Install the ibpa command into .venv/bin

install-dev: $(VENV)/.installed-dev $(OLD_DUCKDB) ## Install what the tests and checks need too

demo: $(VENV)/.installed ## Run the pipeline on synthetic logs
	$(BIN)/ibpa demo

ui: $(VENV)/.installed ## Open Dagster and MLflow on the results
	$(BIN)/ibpa ui

test: install-dev ## Run every test, on every core
	IBPA_OLD_DUCKDB="$(abspath $(OLD_DUCKDB))" $(BIN)/python -m pytest $(PARALLEL) $(PYTEST_ARGS)

test-quick: $(VENV)/.installed-dev ## Run a quick part of the tests, for the edit loop
	$(BIN)/python -m pytest $(PARALLEL) -m "not slow" $(QUICK_TESTS) $(PYTEST_ARGS)

# Its kernels are cached apart, because two versions of Numba would overwrite each other's.
test-lowest: ## Run the quick tests on the lowest versions that pyproject.toml allows (needs uv)
	uv venv --quiet --clear --python "$(PYTHON)" $(LOWEST)
	uv pip install --quiet --python $(LOWEST)/bin/python --resolution lowest-direct -e .
	uv pip install --quiet --python $(LOWEST)/bin/python httpx hypothesis openpyxl pytest pytest-xdist
	NUMBA_CACHE_DIR="$(abspath $(LOWEST))/kernels" \
		$(LOWEST)/bin/python -m pytest $(PARALLEL) -m "not slow" $(QUICK_TESTS) $(PYTEST_ARGS)
ifeq ($(PYTEST_ARGS),)
	$(DIGEST) > $(LOWEST_PASSED)
endif

test-lowest-if-changed:
	@$(DIGEST) | cmp -s - $(LOWEST_PASSED) || { \
		echo "The dependencies have changed. Run make test-lowest, and commit $(LOWEST_PASSED)."; \
		$(MAKE) test-lowest; }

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

# An old client, apart from the environment, which must be able to read the published results.
$(OLD_DUCKDB): | $(BIN)/python
	$(INSTALL) --no-deps --target $@ 'duckdb>=1,<2'

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -c constraints.txt -e .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -c constraints.txt -e '.[dev,postgres]'
	@touch $@ $(VENV)/.installed
