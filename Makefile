# Each target first sets up what it needs in .venv. PYTHON=/path/to/python chooses the interpreter.
BIN := .venv/bin

.PHONY: demo test lint format kernel-list install install-dev wheel

demo: install
	$(BIN)/cutfem-vp compare sphere --out out/demo --overwrite
	$(BIN)/cutfem-vp plot out/demo/steady.vtkhdf --out out/demo/sphere.png --overwrite
	@echo "Look at the flow in out/demo/sphere.png, and at the comparison in out/demo/compare.html."

test: install-dev
	$(BIN)/python -m compileall -q cutfem_vp benchmarks
	$(BIN)/cutfem-vp compile --quiet
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal $(ARGS)

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: install-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

kernel-list: install
	$(BIN)/python -m scripts.list_kernels

wheel: install
	$(BIN)/python -m pip wheel --no-deps --wheel-dir dist .

install:
	@bash scripts/setup.sh

install-dev:
	@bash scripts/setup.sh dev
