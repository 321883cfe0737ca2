PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --disable-pip-version-check
EDITABLE := --config-settings editable_mode=strict --editable
export PIP_CONSTRAINT := $(CURDIR)/constraints.txt

# The editable install links each file, so it is redone when the list of files changes.
SOURCES := $(shell find library model streams service -type f ! -path '*/__pycache__/*' | sort | cksum | cut -d' ' -f1)

# These read files and draw reports, and the demo does neither.
NOT_FOR_THE_DEMO := matplotlib pyogrio python-calamine
DEMO_NEEDS := import re, sys, tomllib; \
	project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	needs = project["dependencies"] + project["optional-dependencies"]["demo"]; \
	print(*(need for need in needs if re.split("[<=>]", need)[0] not in sys.argv), sep="\n")

.PHONY: demo test quick lint install bench chaos reproduce clean

demo: .venv/.small-$(SOURCES)
	@$(BIN)/nearcast demo

# Modules and kernels are compiled once, and not by each process. Idle BLAS threads would only spin.
test: .venv/.dev-$(SOURCES)
	$(BIN)/python -m compileall -q build
	$(BIN)/python -m nearcast.service.jobs.warm
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder $(ARGS)

# These need no broker and no browser, and reach from the engine to the commands.
QUICK := $(addprefix tests/, promises formats/test_formats.py model/data model/compiled model/naming \
	model/engine/test_engine.py model/engine/test_attribution.py model/fit/test_features.py \
	model/evaluate/test_clipping.py streams/feed/test_plain.py streams/feed/test_validation.py streams/worker \
	streams/state/test_arrival.py streams/store service/test_settings.py service/test_odd_numbers.py \
	service/reading/test_limits.py service/reading/test_portals_and_zips.py)
quick: .venv/.dev-$(SOURCES)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile $(QUICK) $(ARGS)

lint: .venv/.dev-$(SOURCES)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	PATH="$(CURDIR)/$(BIN):$(CURDIR)/.cache/usr/bin:$$PATH" deploy/lint

install: .venv/.demo-$(SOURCES)

BENCH ?= validation accuracy simple_maps alarms portland feedback reading waits speed iterations scaling throughput replay debezium upkeep regions soak
bench: .venv/.dev-$(SOURCES) .venv/.bench-$(SOURCES)
	@for name in $(BENCH); do echo "== $$name"; $(BIN)/python -m benchmarks.$$name || exit; done

STUDIES ?= reinhart mohler zhuang_mateu gilmour_higham clark_dixon
reproduce: .venv/.dev-$(SOURCES)
	@for name in $(STUDIES); do echo "== $$name"; $(BIN)/python -m benchmarks.papers.$$name || exit; done

chaos: .venv/.dev-$(SOURCES)
	$(BIN)/python -m benchmarks.chaos $(ARGS)

clean:
	rm -rf .venv .cache build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "nearcast needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/.small-$(SOURCES): pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing what the demo needs into .venv. It takes about 700 MB, and a minute or two."
	@$(BIN)/python -c '$(DEMO_NEEDS)' $(NOT_FOR_THE_DEMO) > .venv/demo-needs.txt
	@$(PIP) --no-compile --no-warn-conflicts --requirement .venv/demo-needs.txt
	@$(PIP) --quiet --no-deps $(EDITABLE) .
	@find .venv -maxdepth 1 -name '.*-[0-9]*' ! -name '*-$(SOURCES)' -delete
	@touch $@

.venv/.%-$(SOURCES): pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing nearcast into .venv"
	@$(PIP) $(if $(CI),--quiet) $(EDITABLE) '.[demo,$*]'
	@find .venv -maxdepth 1 -name '.*-[0-9]*' ! -name '*-$(SOURCES)' -delete
	@touch $@
