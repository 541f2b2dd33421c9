PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch
BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal
# The tests keep compiled programs here, for later runs. The folder may be removed at any time.
export NPG_TEST_CACHE ?= $(abspath $(VENV))/compiled
# uv leaves it to Python to compile the modules that are imported, which should happen only once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: paper test test-all test-a100 test-trainers lint docs

paper: $(VENV)/.run
	$(BIN)/python -m experiments.sweep configs/paper.yaml

test: $(VENV)/.dev
	$(PYTEST) --ignore tests/trainers -m "not slow"

# ONLY takes pytest's options for choosing tests, as in `make test-all ONLY="-k dask"`.
test-all: $(VENV)/.dev
	$(PYTEST) --ignore tests/trainers $(ONLY)

# Without a card, the CUDA plugin makes every JAX program print a traceback as it starts. So the
# extra `cuda-compile` is installed in a folder of its own, which only these tests see.
test-a100: $(VENV)/.dev
	$(INSTALL) --target $(VENV)/cuda nvidia-cuda-nvcc-cu12 \
		"jax-cuda12-plugin==$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)')"
	PYTHONPATH=$(abspath $(VENV)/cuda) $(BIN)/python -c 'import jax_cuda12_plugin'
	PYTHONPATH=$(abspath $(VENV)/cuda) $(PYTEST) tests/engine/test_gpu_path.py -k for_an_a100

# These tests use Stable-Baselines3 and rejax, and are skipped without them. They are installed only
# here, because PyTorch is large and gymnax cannot be installed beside the newest JAX.
test-trainers: $(VENV)/.trainers
	$(PYTEST) tests/trainers

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.run: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable ".[dev]"
	touch $@ $(VENV)/.run

# PyTorch itself comes from pip, whose settings may name a build that is gigabytes smaller than the
# one for CUDA. uv does not read those settings, and keeps the build that it finds installed.
$(VENV)/.trainers: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --no-compile --no-deps "$(TORCH)"
	$(INSTALL) --editable ".[trainers]"
	touch $@
