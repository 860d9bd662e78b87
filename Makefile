PYTHON ?= python3
BIN = .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint bench soak

demo: .venv/demo.stamp
	$(BIN)/ems demo

test: .venv/dev.stamp
	$(BIN)/pytest -n 3 --dist worksteal

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev.stamp .venv-emhass/stamp
	$(BIN)/python -m benchmarks

soak: .venv/dev.stamp
	$(BIN)/python -m benchmarks.soak

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo.stamp: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv. This takes a minute or two, once."
	$(INSTALL) --editable '.[demo]'
	touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[demo,sizing,dev]'
	touch $@ .venv/demo.stamp

# The peer has an environment of its own, and is never a dependency.
.venv-emhass/stamp:
	$(PYTHON) -m venv .venv-emhass
	.venv-emhass/bin/python -m pip install --quiet --disable-pip-version-check emhass==0.18.7
	touch $@
