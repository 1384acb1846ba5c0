# Every target sets up .venv by itself. Pass options as: make run ARGS="--method cosr-fast"
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$name && break; done)
BIN := .venv/bin
# uv installs in seconds. pip is the fallback, since only it reads a pip.conf.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python $(2) --editable '$(1)' \
	|| $(BIN)/pip install --quiet --editable '$(1)'
# Every cache is a new Python process, and without bytecode it starts several times slower.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-system lint bench docs base-image venv dev

run: venv
	@$(BIN)/cachenet run $(ARGS)

test: dev
	$(BIN)/pytest --numprocesses 3 --dist worksteal $(ARGS)

test-system: dev
	$(BIN)/pytest --system -m system --numprocesses 3 --dist loadfile $(ARGS)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: dev
	$(BIN)/python -m benchmarks $(ARGS)

docs: dev
	$(BIN)/python docs/generate.py
	$(BIN)/mkdocs build --strict

base-image:
	launch/base-image.sh

venv: .venv/has-package
dev: .venv/has-dev

$(BIN)/python:
	@test -n "$(PYTHON)" || { echo "cachenet needs Python 3.11 or newer: set PYTHON=..." >&2; exit 1; }
	@$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/has-package: pyproject.toml cachenet/version.py | $(BIN)/python
	@echo "Installing cachenet into .venv" >&2
	@$(BIN)/pip install --quiet --disable-pip-version-check uv
	@$(call install,.,--compile-bytecode)
	@$(BIN)/python -m compileall -q cachenet
	@touch $@

.venv/has-dev: .venv/has-package
	@echo "Installing the development tools into .venv" >&2
	@$(call install,.[dev])
	@touch $@
