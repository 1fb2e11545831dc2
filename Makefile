# make demo      run the demo; pass options as ARGS="--frames 60 --json"
# make test      the tests, here, on this machine's vkms if it has one, and on real kernels in QEMU
# make test-all  those, and the tests for ARM, systemd and the newest kernel, in QEMU too
# make quick     only the tests that boot no guest
# make oldest    those, with the oldest dependencies that we allow; give PYTHON=python3.10
# make lint      ruff, mypy and import-linter
# make docs      build the manual
# make bench     the benchmarks; takes ARGS too
# make soak      the long leak tests

PYTHON ?= python3
BIN := .venv/bin
CORE := .venv/.installed-core
DEV := .venv/.installed-dev
CAIRO := .venv/.installed-cairo
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet
QUICK := -m pytest -q --ignore tests/vm/test_boot.py

# The guest reuses the bytecode that is compiled here: it would take far longer over it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all quick oldest lint docs bench soak debian-packages

demo: $(CORE)
	@$(BIN)/python -m aiokms demo $(ARGS)

test: $(DEV) $(CAIRO)
	$(BIN)/python .ci/run_tests.py

test-all: $(DEV) $(CAIRO)
	@PYTHON="$(PYTHON)" .ci/install-packages --all
	$(BIN)/python .ci/run_tests.py --all

quick: $(DEV) $(CAIRO)
	$(BIN)/python $(QUICK)

oldest:
	$(PYTHON) -m venv --clear build/oldest
	grep -Eo '[a-z-]+>=[0-9]+\.[0-9]+"' pyproject.toml | sed 's/>=/~=/; s/"/.0/' >build/oldest/pins
	build/oldest/bin/python -m pip --quiet install --constraint build/oldest/pins --editable ".[dev]"
	build/oldest/bin/python $(QUICK)

soak: $(DEV)
	$(BIN)/python .ci/run_tests.py --soak

lint: $(DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(DEV)
	$(BIN)/mkdocs build --strict --config-file .mkdocs.yml

bench: $(DEV)
	$(BIN)/python -m benchmarks $(ARGS)

debian-packages:
	@PYTHON="$(PYTHON)" .ci/install-packages

# Debian's Python lacks ensurepip until python3-venv is installed. Its pip can fill the gap.
$(BIN)/pip:
	@echo "Making a virtual environment in .venv" >&2
	@$(PYTHON) -m venv .venv >/dev/null 2>&1 || { \
	    $(PYTHON) -m venv --without-pip .venv && \
	    $(PYTHON) -m pip --python $(BIN)/python --quiet install pip; } >&2

$(CORE): pyproject.toml | $(BIN)/pip
	@echo "Installing aiokms" >&2
	@$(PIP) install --editable ".$(if $(DISPLAY)$(WAYLAND_DISPLAY),[window])" >&2
	@touch $@

$(DEV): pyproject.toml | $(BIN)/pip debian-packages
	@echo "Installing aiokms and its development tools" >&2
	@$(PIP) install --editable ".[dev]" >&2
	@touch $@ $(CORE)

# pycairo is built from source. Until that succeeds, each run tries again and skips its tests.
$(CAIRO): | $(DEV)
	@pkg-config --exists cairo 2>/dev/null && $(PIP) install pycairo >&2 && touch $@ || \
	    echo "pycairo cannot be built here, so its tests will be skipped." >&2
