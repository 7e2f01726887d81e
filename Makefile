# Each target sets up what it needs in .venv, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: install demo test test-integration test-live test-lowest test-physics test-server serve lint format docs papers

install: .venv/.base

demo: .venv/.base
	$(BIN)/simwright demo

# Many tests wait for other processes, so three workers keep two cores busy.
test: .venv/.extra-test
	$(BIN)/python -m compileall -q src agents graphs tools prompts
	$(BIN)/pytest --numprocesses 3 --dist worksteal

test-integration: .venv/.extra-test
	$(BIN)/pytest -m integration --numprocesses 2 --dist worksteal

test-live: .venv/.extra-test .venv/.extra-live
	tests/live/setup.sh
	$(BIN)/pytest -m live tests/live

# An environment of its own, with the lowest version of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) tests/lowest/pins.py > build/lowest/pins.txt
	build/lowest/bin/pip install --quiet --constraint build/lowest/pins.txt torch
	build/lowest/bin/pip install --quiet --constraint build/lowest/pins.txt --editable . pytest hypothesis
	cd build/lowest && bin/simwright demo --json > demo.json
	build/lowest/bin/pytest tests/agents/test_client.py tests/agents/test_providers.py tests/agents/test_tracing.py

test-physics: .venv/.extra-test .venv/.extra-antenna .venv/.extra-muon
	tests/physics/setup.sh
	GEANT4_DATA_DIR=$${GEANT4_DATA_DIR:-$(CURDIR)/.physics/geant4/share/Geant4/data} \
		$(BIN)/pytest -m physics tests/physics

test-server: .venv/.extra-test .venv/.server
	$(BIN)/pytest -m server tests/server

serve: .venv/.server
	LANGGRAPH_CLI_NO_ANALYTICS=1 LANGGRAPH_NO_VERSION_CHECK=1 \
		$(BIN)/langgraph dev --host 127.0.0.1 --no-browser --no-reload

lint: .venv/.extra-test .venv/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src/simwright
	$(BIN)/lint-imports

format: .venv/.extra-lint
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

docs: .venv/.extra-docs
	$(BIN)/python -m sphinx --fresh-env --fail-on-warning --quiet docs build/docs
	@echo "Open build/docs/index.html"

# With QUICK=1, a few cases are measured into build/papers, and the docs are left alone.
papers: .venv/.base
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/remake_papers.py $(if $(QUICK),--quick)

# Torch goes first and alone, so that no other package's range chooses its build.
.venv/.base: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable .
	touch $@

# LangGraph's server needs older versions of two packages than constraints.txt has. MCP, which is
# their only other user, accepts both.
.venv/.server: .venv/.base
	grep -Ev '^(opentelemetry-api|sse-starlette)==' constraints.txt > .venv/server-constraints.txt
	$(BIN)/python -m pip install --quiet --constraint .venv/server-constraints.txt --editable '.[server]'
	touch $@

.venv/.extra-%: .venv/.base
	$(INSTALL) --editable '.[$*]'
	touch $@
