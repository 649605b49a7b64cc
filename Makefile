PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-versions lint bench

demo: .venv/installed
	$(BIN)/python examples/power_grid.py

test: .venv/installed-dev
	$(BIN)/python -m pytest -q -n 2 -m "not slow"

test-slow: .venv/installed-dev
	$(BIN)/python -m pytest -q -n 2 -m slow

test-versions:
	PYTHON=$(PYTHON) .ci/versions

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy cvxevent

bench: .venv/installed-bench
	for name in build spellings exact_forms nonconvex search decompose analysis diagnose reliability proofs wasserstein law prices peers kinds ablation cvar control_loop limits calibration claims; do \
		$(BIN)/python -m benchmarks.$$name || exit 1; \
	done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[scip,$*]"
	touch $@
