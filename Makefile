PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo hunt test test-all test-lowest lint

demo: .venv/installed
	$(BIN)/heatbem run kernel-square --store demo/kernel-square.zarr
	$(BIN)/heatbem plot demo/kernel-square.zarr --out demo/kernel-square
	$(BIN)/heatbem run power-module --store demo/power-module.zarr
	$(BIN)/heatbem report demo/power-module.zarr --times 0.03 1 10 --html demo/report.html

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m 'not slow'

test-all: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

# Random problems against independent solutions. docs/benchmarks.md has its figures, and how long it takes.
hunt: .venv/installed-dev
	cd benchmarks && OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 ../$(BIN)/python -W ignore -m hunt
	cd benchmarks && OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 ../$(BIN)/python -W ignore -m hunt --solver frequency
	cd benchmarks && OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 ../$(BIN)/python -W ignore -m hunt --first 1000 --plane 100 --space 0
	cd benchmarks && OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 ../$(BIN)/python -W ignore -m hunt --first 2000 --plane 200 --space 10
	cd benchmarks && OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 ../$(BIN)/python -W ignore -m hunt --first 3000 --plane 60 --space 12
	cd benchmarks && OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 ../$(BIN)/python -W ignore -m hunt --first 4000 --plane 60 --space 0

# With the lowest version that pyproject.toml allows of each dependency. pip cannot resolve those in useful time.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	grep -oE '[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install --quiet uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest --constraint .venv-lowest/constraints.txt --editable '.[dev]'
	.venv-lowest/bin/pytest -n 2 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
