# Each target works alone in a fresh clone, given Rust 1.100 and Python 3.14 or later.
PYTHON ?= python3
VENV := $(CURDIR)/.venv
BIN := .venv/bin
export PYO3_PYTHON := $(VENV)/bin/python

.PHONY: build demo test lint docs bench bench-docs dist
.NOTPARALLEL:

build: .venv/created
	env -u CONDA_PREFIX VIRTUAL_ENV="$(VENV)" PIP_QUIET=1 \
		$(BIN)/maturin develop --release --locked --quiet

EXAMPLES := python/maxplus/examples/data
RAILWAY := $(EXAMPLES)/varden.csv --assumptions $(EXAMPLES)/varden-track.toml
demo: build
	$(BIN)/maxplus analyze $(RAILWAY) --report build/demo/verdict.html
	@echo
	$(BIN)/maxplus improve $(RAILWAY) --step 0.5 --out build/demo/better.csv \
		--report build/demo/better.html

test: build .venv/has-test
	cargo test --locked --quiet -p maxplus-core
	$(BIN)/python -m pytest -q

lint: build .venv/has-lint
	cargo fmt --check
	cargo clippy --locked --quiet --all-targets -- -D warnings
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest maxplus._core

docs: build .venv/has-docs
	$(BIN)/python tools/reference.py
	$(BIN)/mkdocs build --strict --quiet

# OpenBLAS selects its own kernel. To run some suites only, set BENCH="benches/test_series.py".
BENCH ?= benches
bench: build .venv/has-bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m pytest -q $(BENCH) \
		--benchmark-columns=min,median,rounds -W "ignore:Benchmark fixture was not used"

# Replaces, in the manual, the tables of the suites that the last `make bench` ran.
bench-docs: .venv/created
	$(BIN)/python benches/publish.py

DIST ?= dist
dist: .venv/created
	$(BIN)/maturin sdist --out "$(DIST)"
	$(BIN)/maturin build --release --locked --out "$(DIST)"

.venv/created: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "pip>=26.3" "maturin>=1.17,<2"
	touch $@

.venv/has-%: .venv/created
	$(BIN)/python -m pip install --quiet --group $*
	touch $@
