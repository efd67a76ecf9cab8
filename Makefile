PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow lint docs

demo: .venv/.product
	$(BIN)/gpmd train gpmd/ConstrainedMDP-v0 --regularizer logbarrier --tau 0.001 --gamma 0.9 --seed 0
	$(BIN)/gpmd train gpmd/LostSales-v0 --timesteps 1000000 --seed 0

test: .venv/.development
	$(PYTEST) -m "not slow"

test-slow: .venv/.development
	$(PYTEST) -m slow

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.development
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# torch goes first and pinned, so that Stable-Baselines3 does not choose a build of its own.
.venv/.development: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/.product
