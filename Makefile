PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo test test-services test-wheel lint install lock

demo: $(READY)
	$(BIN)/srstac demo --out demo

test: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

# Needs PostgreSQL with PostGIS, which .ci/services installs.
test-services: $(READY) .venv/stac-api/ready
	$(BIN)/pytest -m services tests/services

.venv/stac-api/ready: tests/services/requirements.txt | $(READY)
	$(PYTHON) -m venv .venv/stac-api
	.venv/stac-api/bin/pip install --quiet -r $<
	touch $@

# Installs the built wheel and only its own dependencies, and runs the demo outside the checkout.
test-wheel: $(READY)
	scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && \
	$(BIN)/hatchling build -t wheel -d "$$scratch" && $(PYTHON) -m venv "$$scratch/env" && \
	"$$scratch/env/bin/pip" install --quiet -c requirements.lock "$$scratch"/*.whl && \
	cd "$$scratch" && env/bin/srstac demo --out demo && test -s demo/before-after.png

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(READY)

$(READY): pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-deps -r requirements.lock
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

# Needs uv. Versions already in the lock file stay.
# pypiqe asks for opencv-python, which would overwrite the headless build.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --no-annotate \
		--no-emit-package opencv-python \
		--custom-compile-command "make lock" pyproject.toml --group dev -o requirements.lock
