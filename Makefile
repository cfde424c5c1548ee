PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --use-pep517 --constraint constraints.txt --editable
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile
OLDEST_RAY := 2.52.0

.PHONY: demo test test-all test-oldest-ray lint constraints

demo: .venv/.demo
	$(BIN)/distgini demo

test: .venv/.dev
	$(PYTEST) --dist loadgroup -m 'not slow'

test-all: .venv/.dev test-oldest-ray
	$(PYTEST)

# These run in a network namespace that has only loopback, and are skipped where none can be made.
test-oldest-ray: .venv/.dev .venv/ray-$(OLDEST_RAY)
	PYTHONPATH=$(CURDIR)/.venv/ray-$(OLDEST_RAY) $(BIN)/python tests/execution/loopback_only.py $(PYTEST) \
		tests/execution/test_embedded.py tests/execution/test_cluster.py \
		-k 'loopback_alone or two_nodes or still_joins or keeps_its_one_gpu'

lint: .venv/.dev node_modules/.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	npm run --silent lint

constraints: .venv/.dev
	{ head -n 1 constraints.txt; $(BIN)/python -m pip list --format=freeze --exclude-editable --exclude pip --exclude setuptools | sed -e "s/+cpu$$//" -e '/^h5py==/s/$$/; python_version < "3.14"/'; sed -n '/^# The GPU extras/,$$p' constraints.txt; } > .venv/constraints.txt
	mv .venv/constraints.txt constraints.txt

.venv/ray-%: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --target $@ ray==$*

node_modules/.installed: package.json
	npm install --no-package-lock --no-audit --no-fund
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing distgini and TensorFlow into .venv, which takes a few minutes the first time."
	$(INSTALL) '.[cpu,demo]'
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[cpu,demo,tf-keras,torch,onnx,dev]'
	touch $@ .venv/.demo
