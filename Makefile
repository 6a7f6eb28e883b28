PYTHON ?= python3
BIN := .venv/bin
# requirements.lock pins every version; `make lock` renews it.
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint requirements.lock

.PHONY: demo test test-fast lint bench chaos fuzz systemd-test lock

demo: .venv/.base
	$(BIN)/relayd demo

# Most of the time goes in waiting for real fax calls, so there are more workers than cores.
test: .venv/.test
	$(BIN)/pytest -q -n 5 --dist loadfile --no-loadscope-reorder

# The tests that need no process and no peer.
test-fast: .venv/.test
	$(BIN)/pytest -q -n 4 --dist worksteal -m "not peer" --no-process -r fE

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.test
	$(BIN)/python -m tests.benchmarks

chaos: .venv/.test
	$(BIN)/python -m tests.chaos

fuzz: .venv/.fuzz
	$(BIN)/python -m tests.fuzz

# As root, with qemu-system-x86 and debootstrap.
systemd-test: .venv/.test
	$(BIN)/python -m tests.systemd

lock: .venv/.base
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile --quiet --upgrade --universal --all-extras --no-header --no-annotate \
		--python-version 3.11 --output-file requirements.lock pyproject.toml

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml requirements.lock | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

.venv/.%: pyproject.toml requirements.lock | $(BIN)/pip
	$(INSTALL) --editable '.[test,$*]'
	@touch $@
