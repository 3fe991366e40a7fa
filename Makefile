# Needs python3 (3.11 or later, with venv and its headers), make and a C++17 compiler.
# Everything else is installed into $(VENV). Python edits take effect without a rebuild.

PYTHON ?= python3
VENV ?= .venv
BUILD ?= build/cmake
JOBS ?= $(shell nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
CMAKE_OPTIONS ?=
PIP_OPTIONS ?=

BIN := $(VENV)/bin
# Python compiles only the files that are imported, while pip would compile them all.
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile $(PIP_OPTIONS)
COMPILE := $(BIN)/cmake --build $(BUILD) --parallel $(JOBS)
INSTALL := $(BIN)/cmake --install $(BUILD) --prefix python/odevar
CTEST := $(BIN)/ctest --test-dir $(BUILD) --verbose --parallel $(JOBS)
# The cores are all busy, so a thread that spins while it waits takes time from another test. The
# sanitized tests are one long chain, and so go first.
PYTEST := OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 \
  nice -n 3 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal
CPP_FILES := $(shell find cpp tests/cpp bench/cpp -name '*.[ch]pp')
export PATH := $(abspath $(BIN)):$(PATH)

# Packages download while the core compiles, and the C++ tests run beside the Python ones.
MAKEFLAGS += --jobs=2
.PHONY: demo test test-cpp test-python test-floors test-gcc8 test-clang test-arm test-slurm lint bench \
  test-install compile-times calibration sbml-suite petab-suite solver-check configure native all clean

demo: native $(VENV)/.odevar
	$(BIN)/odevar demo

test: test-cpp test-python

test-cpp: all
	$(CTEST)

test-python: all $(VENV)/.development
	$(PYTEST)

# The Python tests, with each dependency at the lowest version that pyproject.toml allows.
# The newest pyarrow needs NumPy 2, and does not tell pip so.
FLOORS ?= build/floors
# odevar is not installed there, and NumPy 1 cannot load the pickles that NumPy 2 wrote.
FLOOR_TESTS ?= --ignore tests/python/project/test_install.py --ignore tests/python/storage/test_pickles.py \
  --ignore-glob '*/test_release_0_*'
test-floors: all
	$(PYTHON) -m venv $(FLOORS)
	$(FLOORS)/bin/python -m pip install --quiet 'pip>=25.1'
	$(FLOORS)/bin/python -c 'import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	  print(*sum(p["optional-dependencies"].values(), p["dependencies"]), sep="\n")' \
	  | sed 's/>=/==/' > $(FLOORS)/pins.txt
	$(FLOORS)/bin/python -m pip install --quiet --no-compile -r $(FLOORS)/pins.txt --group test 'pyarrow<18'
	PYTHONPATH="$(abspath python)" $(FLOORS)/bin/python -m pytest -W ignore::DeprecationWarning $(FLOOR_TESTS)

# The C++ tests with another compiler, in build/NAME. The sanitizers are left to `make test`.
define test_with
$(BIN)/cmake -S . -B build/$(1) -G Ninja --log-level=WARNING -DODEVAR_TESTS=ON \
  -DPython_EXECUTABLE="$(abspath $(BIN))/python" -DCMAKE_COMPILE_WARNING_AS_ERROR=ON $(2)
$(BIN)/cmake --build build/$(1) --parallel $(JOBS) -- -k 0
$(BIN)/ctest --test-dir build/$(1) --verbose --parallel $(JOBS) --exclude-regex sanitized
endef

# RHEL 8's compiler. Unless GCC8 names one, micromamba fetches conda-forge's.
FETCHED_GCC8 := $(abspath build/gcc8-tools/bin/x86_64-conda-linux-gnu-g++)
GCC8 ?= $(FETCHED_GCC8)
test-gcc8: $(VENV)/.build-tools $(filter $(FETCHED_GCC8),$(GCC8))
	$(call test_with,gcc8,-DCMAKE_CXX_COMPILER=$(GCC8))

$(FETCHED_GCC8):
	micromamba create --quiet --yes --prefix $(abspath build/gcc8-tools) --channel conda-forge gxx_linux-64=8.5

# On Debian: apt install clang libomp-dev
CLANG ?= clang++
test-clang: $(VENV)/.build-tools
	$(call test_with,clang,-DCMAKE_CXX_COMPILER=$(CLANG))

# On Debian: apt install g++-aarch64-linux-gnu qemu-user
test-arm: $(VENV)/.build-tools
	$(call test_with,arm,--toolchain $(abspath tests/machines/aarch64.cmake))
	aarch64-linux-gnu-objdump --disassemble --demangle --no-show-raw-insn build/arm/odevar-bench \
	  | awk -f tests/machines/neon.awk

# As root. On Debian: apt install slurmctld slurmd slurm-client munge iproute2
test-slurm: native $(VENV)/.development
	OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest tests/machines/test_slurm.py

# The sdist, the wheel and the last commit, each in an environment of its own.
test-install: $(VENV)/.development
	$(BIN)/python -m pytest tests/machines/test_installing.py

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@$(BIN)/clang-format --dry-run --Werror $(CPP_FILES)
	$(BIN)/mypy

# All take hours. `make bench BENCHES="compare limits"` runs some. One that finds a wrong
# answer fails the target, after the rest have run.
BENCHES ?= gradient_cost gradient_memory likelihood_cost best_fit population_errors \
  compare limits standalone lanes adaptive_search release_compare petab_compare petab_posteriors \
  hard_posteriors "population race" "population scaling" \
  random_speed filter_evidence record_memory paper_pendulum occasions nonmem focei_race reading_cost
bench: all $(VENV)/.development
	@failed=; for bench in $(BENCHES); do \
	  printf '\n## %s\n\n' "$$bench"; set -- $$bench; script=bench/$$1.py; shift; \
	  $(BIN)/python $$script "$$@" || failed="$$failed $$script"; \
	done; test -z "$$failed" || { echo "Failed:$$failed" >&2; exit 1; }

compile-times: $(VENV)/.development
	$(BIN)/python bench/compile_times.py

solver-check: native $(VENV)/.development
	RANDOM_RATES=10000 $(PYTEST) -rP tests/python/simulation/test_hard_solves.py -k random_rate

petab-suite: native $(VENV)/.development
	$(BIN)/python tests/python/petab_checks.py

calibration: native $(VENV)/.development
	$(BIN)/python bench/calibration.py
	$(BIN)/python bench/regimes.py
	$(BIN)/python bench/sbc.py
	$(BIN)/python bench/population.py published
	$(BIN)/python bench/population.py ranks
	$(BIN)/python bench/outbreak_coverage.py
	$(BIN)/python bench/forecast_coverage.py
	$(BIN)/python bench/new_patient.py
	for case in lorenz63 lorenz63_x lorenz96 rossler duffing; do $(BIN)/python bench/chaos.py $$case || exit; done

SBML_CASES ?= ../shared/sbml
sbml-suite: native $(VENV)/.development
	$(BIN)/python tests/python/sbml_suite.py $(SBML_CASES)
	$(BIN)/python tests/python/sbml_stochastic_suite.py $(SBML_CASES)/stochastic

all: configure
	$(COMPILE)
	$(INSTALL)

# Only the modules that this processor loads. One build directory takes one build at a time.
ifeq ($(filter all test test-cpp test-python test-floors bench,$(MAKECMDGOALS)),)
native: configure
	$(COMPILE) --target python-native
	$(INSTALL)
else
native: all
endif

configure: $(VENV)/.build-tools
	$(BIN)/cmake -S . -B $(BUILD) -G Ninja --log-level=WARNING -DCMAKE_INSTALL_MESSAGE=NEVER \
	  -DPython_EXECUTABLE="$(abspath $(BIN))/python" -DODEVAR_PYTHON=ON -DODEVAR_TESTS=ON \
	  $(CMAKE_OPTIONS)

$(VENV)/.build-tools: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("odevar needs Python 3.11 or later: run make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(PIP) 'pip>=25.1'
	$(PIP) --group build
	touch $@

# Points the environment at python/, where the build above puts the compiled modules.
$(VENV)/.odevar: $(VENV)/.build-tools
	$(PIP) --no-build-isolation -C wheel.cmake=false -C editable.mode=inplace --editable .
	touch $@

$(VENV)/.development: $(VENV)/.odevar
	$(PIP) --group test --group lint
	touch $@

clean:
	rm -rf $(BUILD) python/odevar/*.so python/odevar/include python/odevar/share
