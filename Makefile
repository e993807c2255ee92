# Each target builds .venv from requirements.lock when it must. ARGS go to Snakemake or pytest,
# and STUDY names a study other than config/config.yaml.
# The lock has wheels for these Pythons alone. The first that is installed serves.
IS_LOCKED := -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))'
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11; do \
	$$python $(IS_LOCKED) 2>/dev/null && echo $$python && exit; done; echo python3)
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check
# Named by content, since a checkout or a copy changes the files' times.
INSTALLED := $(VENV)/installed-$(firstword $(shell cat requirements.lock pyproject.toml | cksum))
# A .venv breaks if its Python is removed or upgraded, or the checkout is moved or copied.
IS_SOUND := $(BIN)/python -c 'import pip' && $(BIN)/python $(IS_LOCKED) && \
	grep -qF "$(CURDIR)/$(BIN)/" $(BIN)/pip
IS_WHOLE := $(BIN)/python -I -c 'import importlib.util as u, sys; \
	sys.exit(not all(map(u.find_spec, ("rpinn", "numba", "snakemake", "torch"))))'
# The cluster plugins stay out of .venv: once installed, Slurm's is called even in local runs.
PLUGINS := $(abspath $(VENV))/cluster-plugins
# A tiny solve compiles the kernels, which the first jobs would otherwise each do.
FIRST_STEP := import rpinn; rpinn.solve({"domain": dict.fromkeys("xyt", [0, 1]), \
	"equations": ["u_t = laplace(u) + 1"], "conditions": {"t = 0": "u = 0", "boundary": "u = 0"}}, \
	settings={"tolerance": 0.1}, progress=False)
NO_PYTHON := The locked versions need Python 3.11, 3.12 or 3.13. Install one, or name it: \
	make PYTHON=/path/to/python3.13
LARGE_TORCH := Installing torch. On Linux its default build brings CUDA, a download of several GB. \
	For the CPU build, stop and run: PIP_EXTRA_INDEX_URL=https://download.pytorch.org/whl/cpu make install
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
APT := $(SUDO) apt-get update -qq && \
	$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends

.PHONY: run install environment lint test test-cluster test-nodes test-install test-lowest \
	test-paraview slurm bench lock

run: install
	@$(BIN)/rpinn run $(STUDY) $(ARGS)

install:
	@{ test -f $(INSTALLED) && $(IS_SOUND) && $(IS_WHOLE); } 2>/dev/null \
		|| $(MAKE) --no-print-directory environment

environment:
	@{ $(IS_SOUND) && { ! test -f $(INSTALLED) || $(IS_WHOLE); }; } 2>/dev/null || { \
		$(PYTHON) $(IS_LOCKED) || { echo "$(NO_PYTHON)" >&2; exit 1; }; \
		echo "Making a new $(VENV)."; $(PYTHON) -m venv --clear $(VENV); }
	@rm -f $(VENV)/installed-*
	@echo "$(LARGE_TORCH)"
	$(PIP) install --no-compile --constraint requirements.lock torch
	$(PIP) install --quiet --no-compile --requirement requirements.lock
	@# pip would do this on one core. Some packages ship files that are not meant to compile.
	@$(BIN)/python -m compileall -qq -j 0 $(VENV)/lib >/dev/null 2>&1 || true
	$(PIP) install --quiet --no-deps --editable .
	$(BIN)/python -c '$(FIRST_STEP)'
	touch $(INSTALLED)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	PATH="$(abspath $(BIN)):$$PATH" snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

test: lint
	$(BIN)/pytest --numprocesses auto --dist worksteal $(ARGS)

slurm: install
	PATH="$$PATH:/usr/sbin" sh -c 'command -v slurmctld && command -v munged && command -v ip' \
		>/dev/null || { $(APT) slurm-wlm munge iproute2; }
	$(PIP) install --quiet --no-deps --upgrade --target "$(PLUGINS)" --requirement requirements-cluster.lock

test-cluster test-nodes: test-%: slurm
	$(SUDO) env PYTHONPATH="$(PLUGINS)" $(BIN)/pytest -m $* tests/workflow $(ARGS)

test-install: install
	$(BIN)/pytest -m install tests/workflow $(ARGS)

# Each dependency at the lowest version that pyproject.toml admits. torch's takes several GB.
LOWEST := .venv-lowest
test-lowest:
	$(LOWEST)/bin/python -c 'import pip' 2>/dev/null || $(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\([^,"]*\).*/\1==\2/p' pyproject.toml > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/pins.txt \
		--editable . hatchling hypothesis ipykernel nbclient pytest
	$(LOWEST)/bin/pytest $(ARGS)

test-paraview: install
	command -v pvpython >/dev/null && command -v xvfb-run >/dev/null \
		|| { $(APT) paraview python3-paraview xvfb xauth; }
	$(BIN)/pytest -m paraview tests/view $(ARGS)

# The peers are optional: a benchmark skips one that is not installed, and says so.
bench: install
	-$(PIP) install --quiet --constraint requirements.lock --editable '.[bench]'
	$(BIN)/python benchmarks/cases.py --elements
	$(BIN)/python benchmarks/elements.py
	$(BIN)/python benchmarks/radau.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/race.py

# Pins what .venv holds. Upgrade a package there, run the tests, and then this.
lock:
	$(PIP) freeze --exclude-editable | sed 's/+cpu$$//' > requirements.lock
