PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests run side by side, so threads within each would only compete.
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo check lint test docs figures test-oldest

demo: $(VENV)/.plot
	$(BIN)/python docs/examples/demo.py

# The quick tests: the layers, the docstrings, the shared machinery and the simplest model.
QUICK := tests/contracts/test_imports.py tests/test_docstrings.py tests/census/test_*.py \
	tests/inference tests/latent tests/models/ar/test_ar_*.py tests/models/lags

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint
	$(BIN)/pytest -q -n 2 $(QUICK)

test: lint
	$(BIN)/pytest -q -n 2

docs: $(VENV)/.test
	$(BIN)/sphinx-build -q -W docs docs/_build

figures: $(VENV)/.test
	LIFEHISTORY_TS_REDRAW=1 $(BIN)/pytest -q tests/test_docs.py

# Pins every "name>=version" of setup.cfg to that version.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --editable ".[test]" \
		$$(sed -n 's/^    \([a-z]*\)\(\[.*\]\)*>=/\1==/p' setup.cfg)
	.venv-oldest/bin/pytest -q -n 2

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/.%: setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
