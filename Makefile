PYTHON ?= python3
NEWEST ?= python3.13
BIN := .venv/bin

.PHONY: demo test test-thorough test-newest test-examples lint docs

demo: .venv/has-jaxchol
	$(BIN)/jaxchol demo

# The two workers fill the cores, where OpenBLAS's threads would only wait for each other.
test: .venv/has-tools
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

test-thorough: .venv/has-tools
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal -m thorough

# The transformations again, on the newest JAX that the Python named by NEWEST can install.
test-newest:
	$(NEWEST) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade --editable ".[test]" jax jaxlib
	.venv-newest/bin/python -m pytest -n 2 --dist loadfile -m "not slow" tests/transformations tests/backend

# Every page's examples, also those too slow for `make test`.
test-examples: .venv/has-tools
	$(BIN)/python -m pytest -m "" tests/test_docs.py

# The manual, in site/. A warning, such as a broken link or a page in no menu, is an error.
docs: .venv/has-docs
	rm -rf site
	$(BIN)/python -m sphinx --quiet --fail-on-warning docs site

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

.venv/has-docs: .venv/has-jaxchol
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@
