PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/has-jaxchol
	$(BIN)/jaxchol demo

test: .venv/has-tools
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: .venv/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

.venv/has-jaxchol: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/has-tools: .venv/has-jaxchol
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@
