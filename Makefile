PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch
BIN := $(VENV)/bin
# The tests keep compiled programs here, for later runs. The folder may be removed at any time.
export NPG_TEST_CACHE ?= $(abspath $(VENV))/compiled

.PHONY: paper test test-all test-a100 test-trainers lint docs

paper: $(VENV)/.run
	$(BIN)/python -m experiments.sweep configs/paper.yaml

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-all: test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

# Without a card, the CUDA plugin makes every JAX program print a traceback as it starts. So the
# extra `cuda-compile` is installed in a folder of its own, which only these tests see.
test-a100: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --upgrade --target $(VENV)/cuda nvidia-cuda-nvcc-cu12 \
		"jax-cuda12-plugin==$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)')"
	PYTHONPATH=$(abspath $(VENV)/cuda) $(BIN)/python -c 'import jax_cuda12_plugin'
	PYTHONPATH=$(abspath $(VENV)/cuda) $(BIN)/python -m pytest -n 2 tests/engine -k for_an_a100

# These tests use Stable-Baselines3 and rejax, and are skipped without them. They are installed only
# here, because PyTorch is large and gymnax cannot be installed beside the newest JAX.
test-trainers: $(VENV)/.trainers
	$(BIN)/python -m pytest -n 2 --dist worksteal tests/trainers

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.run

$(VENV)/.trainers: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable ".[trainers]" "$(TORCH)"
	touch $@
