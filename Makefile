PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
STUB_DIR ?= proto

.PHONY: install demo test system-test lint stubs check-stubs bench soak

install: $(READY)

$(READY): pyproject.toml .constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint .constraints.txt --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/fabroute demo

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile

# The browser, Java, PgBouncer and installation tests. .ci/run lists the Debian packages they need.
system-test: $(READY)
	$(BIN)/pytest -q -m system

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
