PYTHON ?= python3
BIN = .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PIP = -m pip install --quiet --disable-pip-version-check
# Home Assistant needs Python 3.13.
PYTHON_3_13 ?= $(or $(lastword $(wildcard $(HOME)/.pyenv/versions/3.13*/bin/python)),python3.13)
PEERS = $(patsubst tests/peers/requirements/%.txt,.venv-peers/%/stamp,$(wildcard tests/peers/requirements/*.txt))

.PHONY: demo test lint bench soak peers

demo: .venv/demo.stamp
	$(BIN)/ems demo

# Where Python is told to write no bytecode, every command that a test starts would compile the source again.
test: .venv/dev.stamp
	$(BIN)/python -m compileall -q ems drivers simulators
	$(BIN)/pytest -n 3 --dist worksteal

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev.stamp .venv-emhass/stamp .venv-peers/acn-sim/stamp
	$(BIN)/python -m benchmarks
	$(BIN)/pytest -n 2 -m long -o timeout=1800

soak: .venv/dev.stamp
	$(BIN)/python -m benchmarks.soak

peers: .venv/dev.stamp $(PEERS) .venv-peers/npm/stamp .venv-peers/debian/stamp
	$(BIN)/pytest tests/peers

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

# So has each peer of the drivers: one for each file in tests/peers/requirements.
.venv-peers/%/stamp: tests/peers/requirements/%.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(PIP) --requirement $<
	touch $@

.venv-peers/home-assistant/stamp: tests/peers/requirements/home-assistant.txt
	$(PYTHON_3_13) -m venv $(@D)
	SKIP_CYTHON=1 $(@D)/bin/python $(PIP) --no-deps --requirement $<
	touch $@

.venv-peers/npm/stamp: tests/peers/requirements/package.json
	mkdir -p $(@D)
	cp $< $(@D)
	cd $(@D) && npm install --silent --ignore-scripts --no-audit --no-fund
	touch $@

# A minimal Debian 12 to boot with a real systemd. Without root or its tools it is left out, and its tests skip.
.venv-peers/debian/stamp: tests/peers/make-debian pyproject.toml constraints.txt | .venv/dev.stamp
	tests/peers/make-debian $(@D) $(BIN)/python
