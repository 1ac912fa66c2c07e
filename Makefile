# Every target installs what it needs into .venv first. Set PYTHON to choose the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Workers that each start a thread per core would only slow each other down.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# The tests start dozens of processes. Where bytecode is switched off, each would compile the package anew.
KEEP_BYTECODE := PYTHONDONTWRITEBYTECODE=

.PHONY: help demo lab test lint docs bench notebooks test-install test-lowest
.NOTPARALLEL:

help:
	@echo "make demo          learn a model, print it, and save demo.png"
	@echo "make lab           open the notebooks in JupyterLab"
	@echo "make test          run the tests, the examples and the notebooks (ARGS= goes to pytest)"
	@echo "make lint          run ruff, mypy and import-linter"
	@echo "make docs          build the site into build/docs"
	@echo "make bench         measure, and rewrite docs/benchmarks/ (ARGS=--quick only prints)"
	@echo "make notebooks     run the notebooks, and store their outputs"
	@echo "make test-install  check that a wheel and an install from git work without Gurobi"
	@echo "make test-lowest   check the lowest versions that pyproject.toml declares"

demo: $(VENV)/.has-core
	@$(BIN)/python -m lyapsr.demo

# JupyterLab opens in notebooks/ and serves the whole project, since the notebooks link to docs/.
lab: $(VENV)/.has-all
	$(BIN)/python -m jupyterlab $(if $(filter 0,$(shell id -u)),--allow-root) --ServerApp.root_dir=. --FileContentsManager.preferred_dir=notebooks $(ARGS)

# A notebook's cells share a kernel, so each file stays on one worker. The slow files come first.
test: $(VENV)/.has-all
	$(ONE_THREAD) $(KEEP_BYTECODE) $(BIN)/python -m pytest --nbval -n auto --maxprocesses 4 --dist loadscope --no-loadscope-reorder $(ARGS) notebooks tests

lint: $(VENV)/.has-all
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/lint-imports --no-cache --no-logo

# Always afresh, as Sphinx warns only of the pages that it reads.
docs: $(VENV)/.has-all
	rm -rf build/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site . build/docs
	@echo "Open build/docs/index.html"

bench: $(VENV)/.has-all
	$(BIN)/python -m benchmarks $(ARGS)

notebooks: $(VENV)/.has-all
	$(ONE_THREAD) $(BIN)/python notebooks/refresh.py $(ARGS)

test-install: $(VENV)/.has-all
	$(ONE_THREAD) $(BIN)/python .ci/check_install.py

test-lowest: | $(BIN)/pip
	$(ONE_THREAD) $(BIN)/python .ci/check_lowest.py

$(VENV)/.has-core: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.has-all: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[all]"
	@touch $@ $(VENV)/.has-core

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "lyapsr needs Python 3.11 or later. Run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
