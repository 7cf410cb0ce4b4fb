PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
STUB_DIR ?= proto
# Python compiles what it imports, which is a small part of what is installed. It must keep the result:
# with no bytecode, every command and every process of a test takes several times as long to start.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := -m pip install --quiet --no-compile
PARALLEL := -q -n 2 --dist loadfile
# The tests that depend most on PostgreSQL's version.
STORAGE_TESTS := tests/storage tests/released/test_stored.py tests/jobs/scheduling tests/jobs/status/test_checkup.py \
	tests/jobs/test_subscription.py tests/jobs/test_running_through.py tests/jobs/importer/test_overlaps.py
# With those, they use each dependency.
FLOOR_TESTS := tests/released/test_offered.py tests/jobs/test_settings.py tests/jobs/importer/formats/test_workbooks.py \
	tests/jobs/report/test_report.py tests/jobs/trial/test_analysis.py tests/server/rpc/test_listening.py \
	tests/server/web tests/server/routing/prediction/test_forest.py

.PHONY: install demo test system-test storage-test floor-test lint stubs check-stubs bench soak

install: $(READY)

$(READY): pyproject.toml .constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) --constraint .constraints.txt --editable '.[dev]'
	$(BIN)/python -c 'from fabroute.jobs.cli.main import COMMANDS, build_app; list(map(build_app, COMMANDS))'
	$(BIN)/fabroute compile
	touch $@

demo: $(READY)
	$(BIN)/fabroute demo

test: $(READY)
	$(BIN)/pytest $(PARALLEL)

# The browser, clients, alert rules, deployments and installation. .ci/install-tools has what they need.
system-test: $(READY)
	$(BIN)/python $(INSTALL) --constraint .constraints.txt --editable '.[browser]'
	$(BIN)/pytest -q -rs -m system

# On the first PostgreSQL on the PATH.
storage-test: $(READY)
	$(BIN)/pytest $(PARALLEL) -m '' $(STORAGE_TESTS)

# On the lowest version of each dependency that pyproject.toml allows.
floor-test:
	$(PYTHON) -m venv build/floors
	$(PYTHON) .ci/floors.py > build/floors/pins.txt
	grep -E '^(hypothesis|openpyxl|pytest|pytest-xdist)==' .constraints.txt >> build/floors/pins.txt
	build/floors/bin/python $(INSTALL) --requirement build/floors/pins.txt --editable .
	NUMBA_CACHE_DIR=$(CURDIR)/build/floors/numba build/floors/bin/pytest $(PARALLEL) $(STORAGE_TESTS) $(FLOOR_TESTS)

lint: $(READY) build/view/fabroute
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/buf lint proto

# mypy cannot follow setuptools' package-dir mapping, so it reads the source through this link.
build/view/fabroute:
	mkdir -p build/view
	ln -sfn ../.. $@

stubs: $(READY)
	$(BIN)/python -m grpc_tools.protoc -I proto \
		--plugin=protoc-gen-mypy=$(BIN)/protoc-gen-mypy --plugin=protoc-gen-mypy_grpc=$(BIN)/protoc-gen-mypy_grpc \
		--python_out=$(STUB_DIR) --grpc_python_out=$(STUB_DIR) \
		--mypy_out=quiet:$(STUB_DIR) --mypy_grpc_out=quiet:$(STUB_DIR) fabroute/v1/routing.proto

check-stubs: $(READY)
	rm -rf build/stubs && mkdir -p build/stubs
	$(MAKE) --no-print-directory stubs STUB_DIR=build/stubs
	for stub in build/stubs/fabroute/v1/*; do diff -u proto/fabroute/v1/$${stub##*/} $$stub || exit 1; done

bench: $(READY)
	$(BIN)/python -m tests.benchmarks.speed $(ARGS)

soak: $(READY)
	$(BIN)/python -m tests.benchmarks.soak $(ARGS)
