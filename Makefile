# Each target does its own set-up, and needs only Python 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin
PARALLEL := --numprocesses=auto --maxprocesses=4 --dist=loadgroup

.PHONY: run test test-all lint image-test schema pins

run: .venv/run-installed ## Serve on http://127.0.0.1:8000; pass options as ARGS="--port 9000"
	$(BIN)/reweigh serve $(ARGS)

test: .venv/dev-installed ## Run all but the slow tests; pass pytest's options as ARGS
	$(BIN)/python -m pytest $(PARALLEL) -m "not slow" $(ARGS)

test-all: .venv/dev-installed ## Run every test, as before a release
	$(BIN)/python -m pytest $(PARALLEL) $(ARGS)

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile

image-test: ## Build the image and run a job in it; needs root, buildah, mmdebstrap and curl
	tests/container.sh

schema: .venv/run-installed ## Record a change to the API's contract
	$(BIN)/python -m service.api.openapi > docs/openapi.json

pins: $(BIN)/uv ## Follow a change to the dependencies; ARGS=--upgrade also takes newer versions
	$(COMPILE) --extra dev -o requirements-dev.txt
	$(COMPILE) --extra dask --extra postgres -c requirements-dev.txt -o requirements.txt

COMPILE = $(BIN)/uv pip compile -q pyproject.toml --universal --python-version 3.11 --no-header --no-annotate $(ARGS)
INSTALL = $(BIN)/uv pip install -q --compile-bytecode --python $(BIN)/python

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11+ is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q --disable-pip-version-check uv

.venv/run-installed: pyproject.toml requirements.txt | $(BIN)/uv
	$(INSTALL) -c requirements.txt -e .
	@touch $@

.venv/dev-installed: pyproject.toml requirements-dev.txt | $(BIN)/uv
	$(INSTALL) -c requirements-dev.txt -e '.[dev]'
	@touch $@ .venv/run-installed
