PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt
export OPENBLAS_NUM_THREADS := 1
# Or each of the tests' processes would compile the code anew.
unexport PYTHONDONTWRITEBYTECODE
# glibc keeps what NumPy frees, and does not fetch it from the kernel again for the next array.
KEEP_MEMORY := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456

.PHONY: demo test types pytest bench reference qemu deb test-deb lock

demo: .venv/.demo
	$(BIN)/packwatch demo --report demo.html

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --jobs 2 --no-print-directory types pytest

types: .venv/.dev
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# More workers than cores, since many tests wait for a process or a time-out.
pytest: .venv/.dev
	$(KEEP_MEMORY) $(BIN)/pytest -n 6 --dist worksteal $(PYTEST_FLAGS)

# Rewrites docs/measurements/, or with ONLY=name one page of it.
bench: .venv/.dev
	$(BIN)/python -m tests.benchmarks $(ONLY)

# Rewrites the manual's tables of keys and fields, and the JSON Schemas.
reference: .venv/.dev
	$(BIN)/python -m tests.reference

qemu: .venv/.dev
	$(BIN)/pytest tests/system/qemu.py

deb:
	deploy/build-deb amd64
	deploy/build-deb arm64

test-deb: .venv/.dev
	$(BIN)/pytest tests/system/deb.py

# Pins the development environment to what .venv holds now.
lock:
	@test -e .venv/.dev || { echo 'Run make test first, which installs all that is pinned.'; false; }
	$(BIN)/pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[report]'
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@
