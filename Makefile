# Each target builds .venv from requirements.lock when it must. ARGS go to Snakemake or pytest,
# and STUDY names a study other than config/config.yaml.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check
# Named by content, since a checkout or a copy changes the files' times.
INSTALLED := $(VENV)/installed-$(firstword $(shell cat requirements.lock pyproject.toml | cksum))
# The cluster plugins stay out of .venv: once installed, Slurm's is called even in local runs.
PLUGINS := $(abspath $(VENV))/cluster-plugins
# One step of training compiles the kernel, which the first jobs would otherwise each do.
FIRST_STEP := import rpinn; rpinn.solve("config/problems/poisson_peak.yaml", progress=False, \
	settings={"iterations": 0, "tolerance": None, "training.pretrain_steps": 1, \
	"error_estimate.enabled": False})
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
APT := $(SUDO) apt-get update -qq && \
	$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends

.PHONY: run install lint test test-cluster test-install test-lowest test-paraview bench lock

run: install
	@$(BIN)/rpinn run $(STUDY) $(ARGS)

install: $(INSTALLED)

$(INSTALLED):
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rpinn needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) install --quiet --no-compile --requirement requirements.lock
	@# pip would do this on one core. Some packages ship files that are not meant to compile.
	@$(BIN)/python -m compileall -qq -j 0 $(VENV)/lib >/dev/null 2>&1 || true
	$(PIP) install --quiet --no-deps --editable .
	$(BIN)/python -c '$(FIRST_STEP)'
	rm -f $(VENV)/installed-*
	touch $@

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	PATH="$(abspath $(BIN)):$$PATH" snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

test: lint
	$(BIN)/pytest --numprocesses auto --dist worksteal $(ARGS)

test-cluster: install
	PATH="$$PATH:/usr/sbin" sh -c 'command -v slurmctld && command -v munged && command -v ip' \
		>/dev/null || { $(APT) slurm-wlm munge iproute2; }
	$(PIP) install --quiet --no-deps --upgrade --target "$(PLUGINS)" --requirement requirements-cluster.lock
	$(SUDO) env PYTHONPATH="$(PLUGINS)" $(BIN)/pytest -m cluster tests/workflow $(ARGS)

test-install: install
	$(BIN)/pytest -m install tests/workflow $(ARGS)

# Each dependency at the lowest version that pyproject.toml admits. torch's takes several GB.
LOWEST := .venv-lowest
test-lowest:
	test -x $(LOWEST)/bin/python || $(PYTHON) -m venv $(LOWEST)
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/pins.txt \
		--editable . hatchling hypothesis pytest
	$(LOWEST)/bin/pytest $(ARGS)

test-paraview: install
	command -v pvpython >/dev/null && command -v xvfb-run >/dev/null \
		|| { $(APT) paraview python3-paraview xvfb xauth; }
	$(BIN)/pytest -m paraview tests/view $(ARGS)

bench: install
	$(PIP) install --quiet --constraint requirements.lock --editable '.[bench]'
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/race.py

# Pins what .venv holds. Upgrade a package there, run the tests, and then this.
lock:
	$(PIP) freeze --exclude-editable | sed 's/+cpu$$//' > requirements.lock
