# Each target installs what it needs into .venv: see docs/install.md.
export VENV := .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -q

export PATH := $(CURDIR)/$(BIN):$(PATH)
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export MKL_NUM_THREADS := 1

# Let MPICH and Open MPI share cores among ranks, run as root, and end after an hour at most.
MPIEXEC := env MPIEXEC_TIMEOUT=3600 \
	MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=50 \
	OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_mpi_yield_when_idle=1 \
	OMPI_MCA_btl=self,sm OMPI_MCA_rmaps_base_oversubscribe=1 \
	PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe mpiexec
on_ranks = echo "Parallel tests on $(1) ranks"; $(MPIEXEC) -n $(1) $(BIN)/python -m mpi4py \
	$(PYTEST) -p no:cacheprovider -m "parallel and ($(SELECTION))"

.PHONY: demo lint test test-slow test-wheels test-all bench lab clean

demo: $(VENV)/installed
	$(BIN)/sdg-dolfinx example convectivity --output out

lint: $(VENV)/installed-test
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

test: SELECTION := not slow
# On several ranks, `make test` leaves out the long runs whose parts other tests hold.
test: NOT_ON_TWO := --ignore-glob '*_layers.py' --ignore tests/whole_runs/test_wide_laws.py \
	--ignore tests/in_time/test_references.py --ignore tests/in_time/test_random_columns.py
test: NOT_ON_THREE := $(addprefix --ignore tests/,whole_runs in_time sites flux fields) \
	--ignore tests/multilevel/test_aquifer.py
test-slow: SELECTION := slow or not slow
test test-slow: lint
	$(BIN)/python $(PYTEST) -n 2 -m "$(SELECTION)"
	@$(call on_ranks,2) $(NOT_ON_TWO)
	@$(call on_ranks,3) $(NOT_ON_THREE)

# The quick tests again on the community wheels, which have MPICH.
test-wheels:
	$(MAKE) test VENV=.venv-wheels SDG_WHEELS=1

test-all: test-slow test-wheels

bench: $(VENV)/installed
	$(BIN)/python -m benchmarks

lab: $(VENV)/installed-lab
	$(BIN)/python -m jupyterlab --allow-root demos

# Keeps the environments.
clean:
	rm -rf build dist out demos/out *.egg-info .mypy_cache .pytest_cache .ruff_cache
	find . \( -name '.venv*' -o -name .conda \) -prune -o -name __pycache__ -prune -exec rm -rf {} +

$(VENV)/installed: pyproject.toml .ci/setup
	@bash .ci/setup
	@touch $@

$(VENV)/installed-%: pyproject.toml .ci/setup
	@bash .ci/setup $*
	@touch $@ $(VENV)/installed
