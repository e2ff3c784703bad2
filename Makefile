PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= build/oldest-ray
WHEEL ?= build/wheel

.PHONY: run test test-suite test-quick test-with-torch test-slow test-wheel test-oldest-ray lint docs bench

run: .venv
	$(BIN)/rayrbc problem=minimax engine=ray engine.workers=2 sampling=nice

# The type check and the site use one core each, so they run beside the tests.
test: .venv
	$(MAKE) --no-print-directory --jobs=2 test-suite lint docs

test-suite: .venv
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# The first test of each file, without those on clusters of several nodes.
test-quick: .venv
	$(BIN)/pytest --numprocesses 2 --dist loadfile --quick

# `make test` skips the tests of networks unless PyTorch is there.
test-with-torch: .venv/torch-installed
	$(MAKE) test

test-slow: .venv
	$(BIN)/pytest -m slow

# The tutorials, in a new environment that has only the wheel and what pip chooses for it.
test-wheel: $(WHEEL)/installed
	WHEEL_VENV=$(WHEEL) $(BIN)/pytest tests/test_tutorials.py

# The tests that start Ray, with the oldest one that pyproject.toml allows.
RAY_TESTS ?= tests/core tests/federated/test_sites.py tests/app/test_cluster_sweeps.py tests/test_jobs.py
test-oldest-ray: $(OLDEST)/installed
	$(OLDEST)/bin/python -m pytest $(RAY_TESTS)

lint: .venv
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, in build/site. A broken link or anchor fails the build.
docs: .venv
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# `make bench ONLY="readers"` runs just the named modules of benchmarks/.
bench: .venv/peers-installed $(if $(filter flower,$(or $(ONLY),flower)),.venv/flower/installed .venv/torch-installed) \
		$(if $(filter public_programs,$(or $(ONLY),public_programs)),.venv/pdlp/installed) \
		$(if $(filter spark,$(or $(ONLY),spark)),.venv/spark/installed)
	$(BIN)/python -m benchmarks $(ONLY)

# The stamps are written last, so an interrupted set-up is taken up again.
.venv: .venv/installed
	@touch $@

.venv/installed: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"rayrbc needs Python 3.11 or newer. Name one, as in: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement requirements.txt
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	$(BIN)/python -m compileall -q rayrbc
	@touch $@

.venv/peers-installed: .venv/installed requirements-bench.txt
	$(BIN)/pip install --quiet --requirement requirements-bench.txt --constraint requirements.txt
	@touch $@

.venv/torch-installed: .venv/installed requirements-torch.txt
	$(BIN)/pip install --quiet --requirement requirements-torch.txt --constraint requirements.txt
	@touch $@

$(OLDEST)/installed: requirements.txt pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	grep -v ^ray== requirements.txt > $(OLDEST)/pins.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/pins.txt --editable ".[test]" \
		"ray[default]==$(shell sed -n 's/.*"ray.default.>=\([0-9.]*\),.*/\1/p' pyproject.toml)"
	@touch $@

$(WHEEL)/installed: pyproject.toml $(shell find rayrbc conf -type f -not -path '*/__pycache__/*') | .venv
	$(PYTHON) -m venv --clear $(WHEEL)
	$(BIN)/python -m build --quiet --no-isolation --outdir $(WHEEL)/dist
	$(WHEEL)/bin/pip install --quiet $(WHEEL)/dist/*.whl
	@touch $@

# Flower pins another Ray, so it gets an environment of its own.
.venv/flower/installed: requirements-torch.txt | .venv/installed
	$(PYTHON) -m venv .venv/flower
	.venv/flower/bin/pip install --quiet "flwr[simulation]==1.42.0" \
		$(shell grep -hE "^(scipy|torch)==" requirements.txt requirements-torch.txt)
	@touch $@

# So does OR-Tools, which cannot share a process with highspy.
.venv/pdlp/installed: | .venv/installed
	$(PYTHON) -m venv .venv/pdlp
	.venv/pdlp/bin/pip install --quiet ortools==9.15.6755 $(shell grep ^scipy== requirements.txt)
	@touch $@

# And Spark, which is large.
.venv/spark/installed: | .venv/installed
	$(PYTHON) -m venv .venv/spark
	.venv/spark/bin/pip install --quiet pyspark==4.3.0 $(shell grep ^numpy== requirements.txt)
	@touch $@
