PYTHON ?= python3
ARGS ?= experiment=paraboloid
BIN := .venv/bin

.PHONY: train test lint docs notebooks registers

train: .venv/.runtime
	$(BIN)/python train.py $(ARGS)

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal --durations 10

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

notebooks: .venv/.dev
	$(BIN)/jupyter-execute notebooks/*.ipynb

registers: .venv/.runtime
	$(BIN)/python benchmarks/registers.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e ".[dev]"
	touch $@ .venv/.runtime
