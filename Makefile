PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile

.PHONY: demo test test-all lint constraints

demo: .venv/.demo
	$(BIN)/distgini demo

test: .venv/.dev
	$(PYTEST) -m 'not slow'

test-all: .venv/.dev
	$(PYTEST)

lint: .venv/.dev node_modules/.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	npm run --silent lint

constraints: .venv/.dev
	{ head -n 1 constraints.txt; $(BIN)/python -m pip list --format=freeze --exclude-editable --exclude pip --exclude setuptools | sed -e "s/+cpu$$//" -e '/^h5py==/s/$$/; python_version < "3.14"/'; sed -n '/^# The GPU extras/,$$p' constraints.txt; } > .venv/constraints.txt
	mv .venv/constraints.txt constraints.txt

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
