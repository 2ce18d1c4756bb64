# Each target makes its own virtual environment under build/, and builds into it.
PYTHON ?= python3
PYTEST_ARGS ?= -n auto --dist loadfile
BUILD_TOOLS = "meson-python>=0.18" "Cython>=3.1.2" ninja numpy scipy

# Modules are byte-compiled on first use, since most of what pip installs is never used.
export PIP_COMPILE = false
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install-test test test-frameworks test-arm test-mingw lint docs package \
	sanitize campaign compare growth table clean

inside = PATH="$(CURDIR)/build/venv-$(1)/bin:$$PATH"

# The interpreter of environment $(1). -P keeps the source folder from shadowing the
# installed package.
python = $(call inside,$(1)) "$(CURDIR)/build/venv-$(1)/bin/python" -P

# Builds the checkout into environment $(1), with extras $(2) and options $(3).
install = $(call python,$(1)) -m pip install --quiet --no-build-isolation \
	-Cbuild-dir=build/meson-$(1) $(3) ".[$(2)]"

# Adds the dependency group $(1) to the test environment.
add_group = $(call python,test) -m pip install --quiet --group $(1)

# pytest-xdist runs a process on each core, so BLAS gets one thread in each.
pytest = OPENBLAS_NUM_THREADS=1 $(call python,$(1)) -m pytest

.PRECIOUS: build/venv-%/ready
build/venv-%/ready:
	$(PYTHON) -m venv build/venv-$*
	$(call python,$*) -m pip install --quiet "pip>=25.1" $(BUILD_TOOLS)
	touch $@

demo: build/venv-demo/ready
	$(call install,demo,plot) scikit-learn
	$(call python,demo) examples/demo.py clusterpath.png

# Several targets share this environment. `make -o install-test` leaves it as it is.
install-test: build/venv-test/ready
	$(call install,test,test)

test: install-test
	$(call pytest,test) $(PYTEST_ARGS)

# PyTorch and JAX join the test environment, whose build serves. On Linux, PyPI's PyTorch
# is a CUDA build of several gigabytes. For the CPU build, set
# PIP_EXTRA_INDEX_URL=https://download.pytorch.org/whl/cpu
test-frameworks: install-test
	$(call add_group,frameworks)
	$(call pytest,test) $(PYTEST_ARGS) tests/frameworks

# Emulation is slow, so this takes the kernels' own tests, those of the threads within a
# solve, and a short campaign over every solver.
ARM_TESTS ?= tests/kernels \
	tests/operators/test_graph_solver.py::test_threads_within_a_solve_change_no_bit \
	tests/clustering/test_weighted_clustering.py::test_ama_gives_the_same_bits_on_any_threads
test-arm: build/venv-test/ready
	$(call inside,test) tests/platforms/arm.sh -m pytest $(ARM_TESTS)
	$(call inside,test) tests/platforms/arm.sh tests/campaign.py 600

test-mingw: install-test
	$(call inside,test) tests/platforms/mingw.sh build/meson-test

lint: install-test
	$(call add_group,lint)
	$(call python,test) -m ruff check .
	$(call python,test) -m ruff format --check .
	$(call inside,test) cython-lint $$(git ls-files '*.pyx' '*.pxd')
	$(call python,test) -m mypy
	$(call python,test) -m mypy.stubtest --mypy-config-file pyproject.toml \
		--allowlist tests/stubtest_allowlist.txt fusedprox._kernels
	$(call python,test) -m asv check --python=same

# Builds the manual's site in build/docs. GALLERY is full, quick or none, and says how many
# of the examples to run; docs/conf.py lists them.
GALLERY ?= full
docs: install-test
	$(call add_group,docs)
	GALLERY=$(GALLERY) $(call python,test) -m sphinx --quiet --fail-on-warning docs build/docs

# ROUTE is sdist, wheel or git. It installs what is committed.
ROUTE ?= wheel
package:
	PYTHON=$(PYTHON) tests/packaging/check_route.sh $(ROUTE)

# Needs gcc. The tests that measure the process's time or memory are left out, since the
# sanitizers distort both. Their leak check is off: Python keeps some memory at exit.
sanitize: build/venv-sanitize/ready
	$(call install,sanitize,test,-Csetup-args=-Dboundscheck=true -Csetup-args=-Doptimization=1 \
		-Csetup-args=-Ddebug=true -Csetup-args=-Db_lundef=false \
		-Csetup-args=-Db_sanitize=address$(comma)undefined)
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1 \
	$(call pytest,sanitize) $(PYTEST_ARGS) --capture=sys -m "not process and not build"
comma = ,

PROBLEMS ?= 200000
campaign: install-test
	OPENBLAS_NUM_THREADS=1 $(call python,test) tests/campaign.py $(PROBLEMS)

# prox-tv is the one peer that needs a system library, LAPACKE, so it may be missing.
compare: build/venv-bench/ready
	$(call install,bench,bench)
	-$(call python,bench) -m pip install --quiet prox-tv
	$(call python,bench) asv_benches/compare.py

growth: build/venv-bench/ready
	$(call install,bench,bench)
	$(call python,bench) asv_benches/compare.py --growth

table: build/venv-bench/ready
	$(call install,bench,bench)
	$(call python,bench) asv_benches/runtime_report.py

clean:
	rm -rf build dist .asv docs/api docs/gallery
