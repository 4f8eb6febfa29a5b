# Every target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tested release. Any pip arguments will do, such as an index of CPU-only builds.
TORCH ?= torch==2.13.0
PORT ?= 6006

OPTIONS = $(if $(AGENTS),--agents $(AGENTS)) $(if $(DEVICE),--device $(DEVICE)) $(ARGS)
TRAIN_OPTIONS = $(if $(MODEL),--model $(MODEL)) $(if $(SEED),--seed $(SEED)) $(OPTIONS)
SIDE_BY_SIDE := -n auto --maxprocesses 4 --dist worksteal
TASKS := 1pa displaced 6pa 16pa 6pa-transient schema water-maze dmp t-maze
TRAIN_TARGETS := $(addprefix train-,$(TASKS))

.PHONY: help $(TRAIN_TARGETS) paper tensorboard test test-thorough test-slow test-cuda \
	lint bench docs notebooks link-kernels check-gpu

help:
	@echo "make train-6pa      8 nonlinear agents learn six pairs"
	@echo "make train-TASK     TASK is one of: $(TASKS)"
	@echo "                    with AGENTS= SEED= DEVICE= MODEL= or ARGS='--any flags'"
	@echo "make tensorboard    show everything under runs/ (PORT=$(PORT))"
	@echo "make paper          redraw the paper and check its claims (AGENTS= FIGURES= ARGS=--reduced)"
	@echo "make test           the quick tests; also test-thorough, test-slow and test-cuda"
	@echo "make check-gpu      test, train and time on your GPU, and write one report"
	@echo "make lint           ruff and mypy"
	@echo "make docs           build the manual; then open site/index.html"
	@echo "make notebooks      run the notebooks at full size, and store their outputs"
	@echo "make link-kernels   after updating a kernel: check it against its module, and link them"
	@echo "make bench          speed and memory against the baseline (DEVICE=)"

$(VENV)/.installed: setup.cfg
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or later is needed: set PYTHON= to one.")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install $(TORCH) --editable .
	@touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --editable '.[dev]'
	@touch $@

$(VENV)/.installed-docs: $(VENV)/.installed
	$(BIN)/python -m pip install --editable '.[docs]'
	@touch $@

$(TRAIN_TARGETS): train-%: $(VENV)/.installed
	$(BIN)/torchtdhl train $* $(strip $(TRAIN_OPTIONS))

paper: $(VENV)/.installed
	$(BIN)/torchtdhl reproduce $(FIGURES) $(strip $(OPTIONS))

tensorboard: $(VENV)/.installed
	$(BIN)/tensorboard --logdir runs --port $(PORT)

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest $(SIDE_BY_SIDE) $(ARGS)

test-thorough: $(VENV)/.installed-dev
	$(BIN)/python -m pytest $(SIDE_BY_SIDE) -m 'thorough and not slow' $(ARGS)

test-slow: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -m slow $(ARGS)

test-cuda: $(VENV)/.installed-dev
	@$(BIN)/python -c 'import sys, torch; sys.exit(None if torch.cuda.is_available() else \
		"PyTorch finds no GPU.")'
	$(BIN)/python -m pytest -m cuda $(ARGS)

check-gpu: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.check_gpu

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

link-kernels: $(VENV)/.installed-dev
	$(BIN)/python tests/link_kernels.py $(ARGS)

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(if $(DEVICE),--device $(DEVICE)) $(ARGS)

# The site is built whole each time, so that no old page or link can hide a fault.
docs: $(VENV)/.installed-docs
	rm -rf site build/site
	$(BIN)/sphinx-build --fail-on-warning --quiet --conf-dir docs --doctree-dir build/site/trees . build/site/html
	mv build/site/html site
	@echo "Open site/index.html"

notebooks: $(VENV)/.installed-dev
	$(BIN)/python docs/run_notebooks.py $(ARGS)
