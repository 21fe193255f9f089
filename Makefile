PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests run side by side, so threads within each would only compete.
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test docs figures test-oldest

demo: $(VENV)/.plot
	$(BIN)/python docs/examples/demo.py

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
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
