PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint reference

demo: .venv/demo.installed
	$(BIN)/python -m benchmarks.demo

test: lint reference
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: .venv/dev.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

reference: .venv/dev.installed
	$(BIN)/python -m docs.reference build/reference

# The stem names an extra.
.venv/%.installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@
