PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: install demo test test-slow lint package bounds benchmark reproduce

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev,sionna]"
	touch $@

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/pytest --numprocesses 2 --dist worksteal --quiet -m "not slow"

test-slow: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal --quiet -m slow

package: install
	.ci/check-package wheel

bounds:
	PYTHON=$(PYTHON) .ci/check-bounds

benchmark: install
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.schedules
	$(BIN)/python -m benchmarks.costs
	$(BIN)/python -m benchmarks.sweep
	$(BIN)/python -m benchmarks.training
	$(BIN)/python -m benchmarks.accelerator

demo: install
	$(BIN)/torchep simulate --config configs/demo.yaml --out runs/demo

reproduce: install
	$(BIN)/python -m benchmarks.reproduce
