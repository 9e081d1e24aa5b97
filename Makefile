PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
SMOKE := tests/test_all_bands.py tests/importer/test_products.py tests/stack/test_missing.py \
	tests/stack/test_loading.py tests/test_run.py

.PHONY: demo test test-slow test-services test-live test-wheel test-lowest test-newest-rasterio test-container coverage lint docs bench install lock

demo: $(READY)
	$(BIN)/srstac demo --out demo

test: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile $(PYTEST_FLAGS)

# Clusters, killed runs, training, advice, and the report in Chromium, which .ci/services installs.
test-slow: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile -m 'slow and not services' $(PYTEST_FLAGS)

# Prints the lines that no test runs. Tracing them makes the tests much slower.
coverage:
	$(MAKE) test PYTEST_FLAGS="--cov --cov-report="
	$(MAKE) test-slow PYTEST_FLAGS="--cov --cov-append"

# Needs PostgreSQL with PostGIS, which .ci/services installs.
test-services: $(READY) .venv/stac-api/ready
	$(BIN)/pytest -m services tests/services

# Needs a network, and for some providers credentials. CI never runs it.
test-live: $(READY)
	LIVE_PROVIDERS=1 $(BIN)/pytest -v -m live tests/test_live.py

.venv/stac-api/ready: tests/services/requirements.txt | $(READY)
	$(PYTHON) -m venv .venv/stac-api
	.venv/stac-api/bin/pip install --quiet -r $<
	touch $@

# Installs the built wheel and only its own dependencies, and runs the demo outside the checkout.
# Then a new plugin is generated, installed beside it and tested.
test-wheel: $(READY)
	scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && \
	$(BIN)/hatchling build -t wheel -d "$$scratch" && $(PYTHON) -m venv "$$scratch/env" && \
	"$$scratch/env/bin/pip" install --quiet -c requirements.lock "$$scratch"/*.whl && \
	(cd "$$scratch" && env/bin/srstac demo --out demo && test -s demo/before-after.png) && \
	SRSTAC_WHEEL_ENV="$$scratch/env" $(BIN)/pytest -m slow tests/plugin/test_scaffold.py

# The same with the lowest versions that pyproject.toml allows, which have wheels for Python 3.11.
test-lowest:
	scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && $(PYTHON) -m venv "$$scratch" && \
	"$$scratch/bin/pip" install --quiet --no-compile --no-deps -r tests/lowest.lock -e . && \
	"$$scratch/bin/srstac" demo --out "$$scratch/demo" && \
	"$$scratch/bin/pytest" -q $(SMOKE)

# srstac uses three of rasterio's private names, so its newest release is tried beside the locked one.
test-newest-rasterio: $(READY)
	scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && \
	$(BIN)/pip install --quiet --no-deps --target "$$scratch" rasterio && \
	PYTHONPATH="$$scratch" $(BIN)/pytest -q tests/raster

# Needs root, buildah and debootstrap.
test-container:
	scripts/test_container.sh

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile

docs: $(READY)
	$(BIN)/python -m scripts.cli_reference
	$(BIN)/python -m scripts.site

bench: $(READY)
	$(BIN)/python -m benchmarks

install: $(READY)

$(READY): pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-deps -r requirements.lock
	$(BIN)/pip install --quiet --no-deps --editable .
	$(BIN)/python -m compileall -q srstac plugins
	touch $@

COMPILE := uv pip compile --quiet --python-version 3.11 --no-annotate \
	--custom-compile-command "make lock" pyproject.toml

# Needs uv. Versions already in the lock files stay. A CUDA lock holds what its extra adds.
# pypiqe asks for opencv-python, which would overwrite the headless build.
lock:
	$(COMPILE) --universal --no-emit-package opencv-python --group dev -o requirements.lock
	$(COMPILE) --resolution lowest-direct --group smoke -o tests/lowest.lock
	for extra in cuda12 cuda13; do \
		$(COMPILE) --extra $$extra --python-platform x86_64-manylinux_2_36 \
			--constraint requirements.lock -o deploy/$$extra.lock && \
		awk -F== 'NR == FNR { if (NF > 1) locked[$$1]; next } !($$1 in locked)' \
			requirements.lock deploy/$$extra.lock > deploy/new.lock && \
		mv deploy/new.lock deploy/$$extra.lock || exit; \
	done
