# Each target first installs what it needs, into an environment of its own.
PYTHON ?= python3
TORCH := torch==2.13.0
INTEGRATIONS_TORCH := torch==2.14.1 torchvision==0.29.1
LOWEST_PYTHON ?= $(shell .ci/find-python 3.11)
NEWEST_PYTHON ?= $(shell .ci/find-python 3.13)
CONDA ?= micromamba
DEVICE ?= cpu
WORKERS ?= 2
BIN := .venv/bin
EXTRA := .venv-integrations/bin
CPP := $(wildcard trgmc_gpu/kernels/cpu/*.cpp trgmc_gpu/kernels/cpu/*.h)
BUILD := pyproject.toml CMakeLists.txt $(CPP)

.PHONY: install demo test lint benchmark test-slow test-slow-kernels test-slow-marked
.PHONY: test-sanitizers test-lowest test-newest test-integrations

install: .venv/installed

demo: install
	$(BIN)/python -m trgmc_gpu --demo

test: install
	$(BIN)/python -m pytest -q -n 2 --device $(DEVICE)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP)

benchmark: install
	$(BIN)/python -m trgmc_gpu.evaluation --device $(DEVICE)

test-slow: test-slow-kernels test-slow-marked

test-slow-kernels: install
	$(BIN)/python -m pytest -q -n $(WORKERS) --device $(DEVICE) tests/slow/test_*.py

test-slow-marked: install
	$(BIN)/python -m pytest -q -n 2 --device $(DEVICE) -m slow

# Ray may probe cloud metadata addresses, so whatever starts it runs where there is only loopback.
ISOLATED = YOLO_OFFLINE=1 RAY_USAGE_STATS_ENABLED=0 unshare --map-root-user --net sh -c 'ip link set lo up && "$$@"' sh

test-sanitizers: install
	.ci/check-sanitizers

# Both ends of every range in pyproject.toml. The lowest runs the torch forms, with a stand-in for a GPU as `auto`.
# Frame by frame the stand-in is too slow, so the files with most live tests run on the CPU.
MOSTLY_LIVE := $(foreach name,online steps edited_footage hard_footage,tests/estimation/test_$(name).py)
test-lowest: .venv-lowest/installed
	TRGMC_KERNELS=torch .venv-lowest/bin/python -m pytest -q -n 2 --device stand-in $(addprefix --ignore=,$(MOSTLY_LIVE))
	.venv-lowest/bin/python -m pytest -q -n 2 $(MOSTLY_LIVE)
	.venv-lowest/bin/python -m pytest -q -n 2 tests/slow/test_triton.py -k compiles
	$(ISOLATED) .venv-lowest/bin/python -m pytest -q tests/integrations/test_ray.py

test-newest: .venv-newest/installed
	.venv-newest/bin/python -m pytest -q -n 2
	.venv-newest/bin/python -m pytest -q -n 2 tests/slow/test_triton.py -k compiles

test-integrations: .venv-integrations/installed .venv-s3/bin/minio
	$(ISOLATED) $(EXTRA)/python -m pytest -q tests/integrations/test_*.py $(ARGS)

.venv/installed: $(BUILD)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q $(TORCH) -e '.[dev]'
	touch $@

.venv-lowest/installed: $(BUILD) tests/versions/requirements-lowest.txt
	$(or $(LOWEST_PYTHON),false) -m venv .venv-lowest
	.venv-lowest/bin/pip install -q --no-compile -r tests/versions/requirements-lowest.txt psutil -e '.[test]'
	touch $@

.venv-newest/installed: $(BUILD) tests/versions/requirements-newest.txt
	$(or $(NEWEST_PYTHON),false) -m venv .venv-newest
	.venv-newest/bin/pip install -q --no-compile -U -r tests/versions/requirements-newest.txt -e '.[test,plots]'
	touch $@

# The trackers pin OpenCV 4, and Norfair an old NumPy.
.venv-integrations/installed: $(BUILD) tests/integrations/requirements.txt
	$(PYTHON) -m venv .venv-integrations
	$(EXTRA)/pip install -q --no-compile $(INTEGRATIONS_TORCH) -r tests/integrations/requirements.txt -e '.[ray,plots]'
	$(EXTRA)/pip install -q --no-deps norfair==2.3.0
	touch $@

# A real S3 server, for the tests of object stores.
.venv-s3/bin/minio:
	$(CONDA) create -q -y -p $(CURDIR)/.venv-s3 -c conda-forge minio-server
