# Every target sets up what it needs in .venv.
VENV := .venv
PYTHON := $(VENV)/bin/python
READY := $(VENV)/.ready

.PHONY: run test lint bench clean

run: $(READY)
	$(VENV)/bin/fwcli run problem=deconv algo=dffcfw

test: $(READY)-dev
	$(PYTHON) -m pytest -q -n auto --dist worksteal

lint: $(READY)-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

# TOPICS picks some of the modules in experiments/bench, as in: make bench TOPICS=design
bench: $(READY)-bench
	$(PYTHON) -m experiments.bench $(TOPICS)

clean:
	rm -rf $(VENV) build dist .*_cache

$(PYTHON):
	python3 -m venv $(VENV)

$(READY): pyproject.toml | $(PYTHON)
	$(PYTHON) -m pip install --quiet --disable-pip-version-check --editable .
	$(PYTHON) -m compileall -q fwcli
	touch $@

$(READY)-%: pyproject.toml | $(PYTHON)
	$(PYTHON) -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	$(PYTHON) -m compileall -q fwcli
	touch $@ $(READY)

include experiments/figures/figures.mk
