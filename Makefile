PYTHON ?= python3
NEWEST ?= python3.13
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --python .venv --compile-bytecode --editable
WORKERS := -n 2 --dist worksteal
# The workers fill the cores, where OpenBLAS's threads would only wait for each other. Without
# bytecode, each process that a test starts would parse the library again.
PYTEST_ENV := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE=

.PHONY: demo test test-thorough test-newest test-examples lint docs

demo: .venv/has-jaxchol
	$(BIN)/jaxchol demo

test: .venv/has-tools
	$(PYTEST_ENV) $(BIN)/python -m pytest $(WORKERS)

test-thorough: .venv/has-tools
	$(PYTEST_ENV) $(BIN)/python -m pytest $(WORKERS) -m thorough

# The transformations again, on the newest JAX that the Python named by NEWEST can install.
# Only this environment has pyarrow, since pandas works differently where it finds that.
test-newest: .venv/has-uv
	$(BIN)/uv venv --quiet --allow-existing --python "$(NEWEST)" .venv-newest
	$(BIN)/uv pip install --quiet --python .venv-newest --upgrade --editable ".[test]" pyarrow
	$(PYTEST_ENV) .venv-newest/bin/python -m pytest $(WORKERS) -m "not slow" \
		tests/transformations tests/backend tests/inputs/test_labels.py \
		--ignore tests/transformations/test_real_sizes.py

# Every page's examples, also at the sizes that are too slow for CI.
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

# uv installs several times faster than pip.
.venv/has-uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	touch $@

.venv/has-jaxchol: pyproject.toml .venv/has-uv
	$(INSTALL) .
	touch $@

.venv/has-tools: pyproject.toml .venv/has-uv
	$(INSTALL) ".[test,lint]"
	touch $@

.venv/has-docs: pyproject.toml .venv/has-uv
	$(INSTALL) ".[docs]"
	touch $@
