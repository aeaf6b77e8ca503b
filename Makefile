PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = MPLBACKEND=Agg $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-heavy test-published test-jax test-lowest lint docs pages bench

demo: $(VENV)/.with-demo
	$(BIN)/python examples/sp500.py

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow" --ignore tests/manual

test-slow: $(VENV)/.with-test
	$(PYTEST) -m "slow and not mostly_runs and not published"

test-heavy: $(VENV)/.with-test
	XLA_FLAGS= $(PYTEST) -m mostly_runs

test-published: $(VENV)/.with-test
	XLA_FLAGS= $(PYTEST) -m published

# What can differ between versions of JAX and of the libraries beside it: tracing, XLA's habits,
# sharding, adapters and pickles. The statistics above those are the same Python on every version.
VERSION_SENSITIVE = tests/_fast tests/_tracing tests/_util tests/_data tests/gaussian tests/planning \
	tests/*/test_protocol.py tests/distributions/test_foreign.py tests/filtering/test_tracing.py \
	tests/gradients/test_discrete.py tests/gradients/test_jumps.py tests/bayes/test_chain_results.py \
	tests/gradients/test_transformations.py tests/smc tests/_compat tests/test_structure.py

test-jax: $(VENV)/.with-test
	$(PYTEST) -m "not slow" $(VERSION_SENSITIVE)

# Every lower bound that pyproject.toml declares for users, and tests that reach each library.
LOWEST = $(shell grep -E '^(dependencies|plot|pandas|arviz) =' pyproject.toml | grep -oE '[a-z]+>=[0-9.]+' | tr '>' =)

test-lowest: $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e . $(LOWEST) h5py hypothesis pytest pytest-timeout pytest-xdist
	$(PYTEST) -m "not slow" -W ignore::DeprecationWarning tests/resampling tests/_compat \
		tests/test_plotting.py tests/bayes/test_chain_results.py tests/fitting/test_optimizers.py \
		-k "not dpsgd"  # whose arguments the oldest optax names otherwise

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs $(VENV)/.with-test
	$(PYTEST) tests/manual -m "not published"
	$(BIN)/mkdocs build --strict

pages: $(VENV)/.with-test
	MPLBACKEND=Agg $(BIN)/python docs/refresh.py $(ARGS)

# Peers pin their own versions of JAX and NumPy, so they get environments of their own.
bench: .venv-particles/.ready
	$(MAKE) VENV=.venv-bench .venv-bench/.with-benchmark
	JSMC_PARTICLES_PYTHON=$(abspath .venv-particles/bin/python) .venv-bench/bin/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]" $(PIN)
	touch $@

.venv-particles/.ready:
	$(PYTHON) -m venv .venv-particles
	.venv-particles/bin/python -m pip install -q --no-compile particles || rm -r .venv-particles/bin
	touch $@
