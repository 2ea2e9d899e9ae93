PYTHON ?= python3
BIN := .venv/bin
# uv installs in seconds. It writes no bytecode unless asked, and imports are slow without it.
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable
WARM := $(BIN)/python -m craft_stream.cli.warm

.PHONY: demo install test lint clean

demo: .venv/.product
	$(BIN)/craft-stream demo

install: .venv/.product

# Tests often wait on sockets, so three workers are quicker than two even on two cores.
test: .venv/.dev
	$(WARM)
	$(BIN)/pytest -q -n 3 --dist worksteal $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv dist

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit("craft-stream needs Python 3.11+; try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/.product: pyproject.toml | $(BIN)/uv
	$(INSTALL) '.[backtest,calendars,tune]'
	$(WARM)
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/uv
	$(INSTALL) '.[dev]'
	touch $@ .venv/.product
