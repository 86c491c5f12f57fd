# Every target first sets up .venv, and builds the kernels if they have changed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml setup.py $(wildcard statsurv/_core/*.pyx statsurv/_core/*.pxd)
JOBS ?= -1

.PHONY: example test test-checked test-oldest lint docs benchmark validate check-wheel clean

example: $(VENV)/.built
	$(BIN)/python examples/breast_cosmesis.py

test: $(VENV)/.with-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --dist loadfile $(ARGS)

# The same tests, on kernels that turn an index out of bounds into an exception.
test-checked: $(VENV)/.with-test
	STATSURV_CHECKED=1 $(BIN)/python -m pip install --quiet --no-deps --editable .
	rm $(VENV)/.built
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --dist loadfile $(ARGS)

# The same tests in an environment of their own, with each library at its lower bound.
# The newest pyarrow needs NumPy 2, but does not tell pip.
test-oldest:
	$(PYTHON) -m venv build/oldest
	build/oldest/bin/python -m pip install --quiet --editable ".[test]" "pyarrow<21" $$($(PYTHON) -c "import tomllib; \
	print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'])" | sed 's/>=/==/g')
	OMP_NUM_THREADS=1 build/oldest/bin/python -m pytest -n auto --dist loadfile $(ARGS)

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.built
	$(BIN)/python -m benchmarks.run $(ARGS)

validate: $(VENV)/.built
	$(BIN)/python -m validation.run --jobs $(JOBS) $(ARGS)

# Build a wheel from the sdist, and use it in a new environment outside the checkout.
check-wheel: $(VENV)/.with-lint
	PYTHON=$(abspath $(BIN))/python sh .ci/check-wheel

clean:
	rm -rf $(VENV) build dist site *.egg-info statsurv/_core/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.built: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# An extra's packages are installed by name, which does not build the kernels again.
$(VENV)/.with-%: pyproject.toml | $(VENV)/.built
	$(BIN)/python -m pip install --quiet $$($(BIN)/python -c "import tomllib; \
	print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$*'])")
	touch $@
