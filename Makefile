PYTHON ?= python3
BIN := .venv/bin

NPM_PEERS := escher-auth@4.0.2 @retracedhq/retraced@0.7.23 @retracedhq/logs-viewer@2.10.1 handlebars@4.7.8 react@18.3.1 react-dom@18.3.1 axe-core@4.14.1

.PHONY: demo test faults lint bench npm-peers compiled

demo: .venv/.installed
	@$(BIN)/tallystick demo --serve

test: .venv/.installed-dev npm-peers compiled
	$(BIN)/pytest -q -n 3 --dist loadfile

faults: .venv/.installed-dev
	TALLYSTICK_REQUIRE_ALL=1 $(BIN)/pytest -q -s tests/faults --faults 1000

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src
	$(BIN)/lint-imports

bench: .venv/.installed-dev compiled
	@$(BIN)/python -m benchmarks

# As an installed package is. With PYTHONDONTWRITEBYTECODE, each process would otherwise compile it again.
compiled: .venv/.installed-dev
	@$(BIN)/python -m compileall -q src

# Without a working npm, the tests against these peers skip.
npm-peers: .venv/.installed-dev
	@if command -v npm >/dev/null && ! npm ls --prefix .venv/node $(NPM_PEERS) >/dev/null 2>&1; then \
		npm install --silent --prefix .venv/node --no-package-lock --ignore-scripts $(NPM_PEERS) || true; fi

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/.installed
