PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH := $(shell grep '^torch==' constraints.txt)

# Only what is imported gets compiled to bytecode. Without that, each start takes half a minute.
unexport PYTHONDONTWRITEBYTECODE

# uv installs several times faster than pip, but does not read pip's settings: so pip fetches
# PyTorch, whose build may come from an index of the user's, and takes over if uv fails.
define install
	$(BIN)/uv pip install --quiet --python $(BIN)/python -c constraints.txt -e "$(1)" \
		|| $(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e "$(1)"
	$(BIN)/python -c "import dynlearn.training.fit, pytorch_optimizer, wandb"
	@touch $@
endef

.PHONY: train test lint bench docs install

train: install
	$(BIN)/python -m dynlearn.train method=mcjac system=lorenz63 seed=32

install: $(VENV)/.product

test: lint
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed

docs: install
	$(BIN)/python -m benchmarks.docs

$(VENV)/.base: constraints.txt
	@echo "Setting up $(VENV). This takes a minute or two, once."
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --no-deps $(TORCH) uv
	@touch $@

$(VENV)/.product: $(VENV)/.base pyproject.toml
	$(call install,.)

$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base pyproject.toml
	$(call install,.[$*])
