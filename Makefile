# Each target makes its own virtual environment. Variables:
#   PYTHON   the interpreter, 3.11 or later
#   CHOLMOD  "no" leaves scikit-sparse out even where SuiteSparse's headers are present
#   EXTRA    more packages for the test environment, such as nutpie
PYTHON ?= python3
CHOLMOD ?= auto
EXTRA ?=
VENV ?= .venv

.PHONY: demo test test-slow test-lowest lint docs

demo: $(VENV)-demo/installed
	$(VENV)-demo/bin/bayesmr demo --overwrite

PYTEST = $(VENV)-test/bin/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

test: $(VENV)-test/installed
	$(PYTEST) -m "not slow"

test-slow: $(VENV)-test/installed
	$(PYTEST) -m slow

# The demo and the readers, with the oldest version of each package that pyproject.toml allows.
test-lowest: $(VENV)-lowest/installed
	$(VENV)-lowest/bin/bayesmr fit --help >/dev/null
	$(VENV)-lowest/bin/bayesmr demo --overwrite --draws 10 --out $(VENV)-lowest/demo.html
	$(VENV)-lowest/bin/pytest -m "not slow" tests/io tests/commands tests/common

lint: $(VENV)-test/installed
	$(VENV)-test/bin/ruff check .
	$(VENV)-test/bin/ruff format --check .
	$(VENV)-test/bin/mypy
	$(VENV)-test/bin/lint-imports

docs: $(VENV)-test/installed
	$(VENV)-test/bin/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

$(VENV)-demo/installed: pyproject.toml
	CHOLMOD=$(CHOLMOD) sh .ci/make-venv $(PYTHON) $(@D) --editable .
	touch $@

$(VENV)-test/installed: pyproject.toml
	CHOLMOD=$(CHOLMOD) sh .ci/make-venv $(PYTHON) $(@D) --editable '.[test,lint,docs]' $(EXTRA)
	touch $@

$(VENV)-lowest/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet uv
	$(@D)/bin/uv pip install --quiet --python $(@D)/bin/python --resolution lowest-direct \
		--editable '.[test]'
	touch $@
