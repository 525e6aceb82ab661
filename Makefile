# Each target first installs what it needs, into an environment of its own.
PYTHON ?= python3
TORCH := torch==2.13.0
NEWEST_TORCH := torch==2.14.1 torchvision==0.29.1
DEVICE ?= cpu
BIN := .venv/bin
EXTRA := .venv-integrations/bin

.PHONY: install demo test lint benchmark test-integrations

install: .venv/installed

demo: install
	$(BIN)/python -m trgmc_gpu --demo

test: install
	$(BIN)/python -m pytest -q -n 2 --device $(DEVICE)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: install
	$(BIN)/python -m trgmc_gpu.evaluation --device $(DEVICE)

# Ray may probe cloud metadata addresses, so all of these run where there is only loopback.
test-integrations: .venv-integrations/installed
	YOLO_OFFLINE=1 RAY_USAGE_STATS_ENABLED=0 unshare --map-root-user --net sh -c \
	    'ip link set lo up && $(EXTRA)/python -m pytest -q tests/integrations/test_*.py $(ARGS)'

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q $(TORCH) -e '.[dev]'
	touch $@

# Trackers pin OpenCV 4, so this environment also covers that version. Norfair pins an old NumPy.
.venv-integrations/installed: pyproject.toml tests/integrations/requirements.txt
	$(PYTHON) -m venv .venv-integrations
	$(EXTRA)/pip install -q $(NEWEST_TORCH) -r tests/integrations/requirements.txt -e '.[ray,plots]'
	$(EXTRA)/pip install -q --no-deps norfair==2.3.0
	touch $@
