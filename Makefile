# Each target first sets up what it needs in .venv. PYTHON=/path/to/python chooses the interpreter.
BIN := .venv/bin

.PHONY: demo test lint format install install-dev wheel

demo: install
	$(BIN)/cutfem-vp compare sphere

test: install-dev
	$(BIN)/python -m pytest $(ARGS)

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: install-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

wheel: install
	$(BIN)/python -m pip wheel --no-deps --wheel-dir dist .

install:
	@bash scripts/setup.sh

install-dev:
	@bash scripts/setup.sh dev
