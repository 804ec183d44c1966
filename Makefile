PYTHON ?= python3
ARGS ?= experiment=paraboloid
BIN := .venv/bin
OLDEST := .venv-oldest

.PHONY: train test lint docs notebooks registers oldest

train: .venv/.runtime
	$(BIN)/python train.py $(ARGS)

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal --durations 10 $(if $(PART),tests/$(PART))

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/python docs/pictures.py
	$(BIN)/mkdocs build --strict

notebooks: .venv/.dev
	$(BIN)/jupyter-execute notebooks/*.ipynb

registers: .venv/.runtime
	$(BIN)/python benchmarks/registers.py

oldest: $(OLDEST)/.installed
	NUMBA_CACHE_DIR=$(OLDEST)/kernels $(OLDEST)/bin/python -m pytest -q -n 2 tests/test_tour.py tests/ops/test_exported.py

# Each dependency that pyproject.toml names, extras included, at the lowest version that it allows.
$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/pip install uv pytest pytest-xdist openpyxl
	$(OLDEST)/bin/uv pip install --python $(OLDEST)/bin/python --resolution lowest-direct \
		-e ".[tensorboard,nir,sklearn,parquet,cvxpy,neo]"
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e ".[dev]"
	touch $@ .venv/.runtime
