PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CONSTRAINTS ?= constraints.txt
LOWEST := build/lowest
TORCH := $(shell grep '^torch==' constraints.txt)

# Only what is imported gets compiled to bytecode. Without that, each start takes half a minute.
unexport PYTHONDONTWRITEBYTECODE

# uv installs several times faster than pip, but does not read pip's settings: so pip fetches
# PyTorch, whose build may come from an index of the user's, and takes over if uv fails.
define install
	$(BIN)/uv pip install --quiet --python $(BIN)/python -c $(CONSTRAINTS) -e "$(1)" \
		|| $(BIN)/python -m pip install --quiet --no-compile -c $(CONSTRAINTS) -e "$(1)"
	$(BIN)/python -c "import dynlearn.training.fit, pytorch_optimizer, wandb"
	@touch $@
endef

.PHONY: train test test-all pytest lint bench docs site install lowest

train: install
	$(BIN)/dynlearn train method=mcjac system=lorenz63 seed=32

install: $(VENV)/.product

test: $(VENV)/.test
	$(MAKE) --jobs=2 lint site pytest SELECT='-m "not slow"'

test-all: $(VENV)/.test
	$(MAKE) --jobs=2 lint site pytest

pytest: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(SELECT)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed

docs: install
	$(BIN)/python -m benchmarks.docs

# Any warning, such as a broken link, fails the build.
site: $(VENV)/.site
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict
	@echo "To read it: $(BIN)/python -m http.server --bind 127.0.0.1 --directory build/site"

# The main job, twice since the second reads the cache, and an export, with every dependency but
# PyTorch at the lowest version that pyproject.toml allows. Their own dependencies are the newest.
lowest: $(LOWEST)/constraints.txt
	$(MAKE) $(LOWEST)/venv/.onnx VENV=$(LOWEST)/venv CONSTRAINTS=$<
	rm -rf $(LOWEST)/runs
	for run in first second; do \
		DYNLEARN_CACHE=$(LOWEST)/runs/cache WANDB_MODE=offline $(LOWEST)/venv/bin/python \
			-m dynlearn.train $(OVERRIDES) hydra.run.dir=$(LOWEST)/runs/$$run || exit 1; \
	done
	$(LOWEST)/venv/bin/python -m dynlearn.export run=$(LOWEST)/runs/second

$(LOWEST)/constraints.txt: pyproject.toml constraints.txt
	mkdir -p $(LOWEST)
	{ echo $(TORCH); grep -oE '"[a-z0-9-]+>=[0-9.]+' $< | grep -vE '"(torch|setuptools)>' \
		| sed 's/"//; s/>=/==/'; } > $@

$(VENV)/.base: $(CONSTRAINTS)
	@echo "Setting up $(VENV). This takes a minute or two, once."
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --no-deps $(TORCH) uv
	@touch $@

$(VENV)/.product: $(VENV)/.base pyproject.toml
	$(call install,.)

$(VENV)/.test $(VENV)/.bench $(VENV)/.onnx $(VENV)/.site: $(VENV)/.%: $(VENV)/.base pyproject.toml
	$(call install,.[$*])
	@[ $* != test ] || touch $(VENV)/.site  # the test extra includes it
