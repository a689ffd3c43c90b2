# Every target sets up what it needs in $(VENV), from $(PYTHON): 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
RUNS ?= 200
BIN = $(VENV)/bin

.PHONY: demo test test-studies lint docs examples notebooks validate benchmark release-check

$(VENV)/.installed-%: pyproject.toml
	@echo "Installing into $(VENV) ..."
	@test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable "$(if $(filter core,$*),.,.[$*])"
	@touch $@

demo: $(VENV)/.installed-core
	@mkdir -p output
	@cd output && MPLBACKEND=Agg $(abspath $(BIN))/python ../scripts/run_examples.py ../README.md
	@echo "The plots are in output/."

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadgroup $(ARGS)

test-studies: $(VENV)/.installed-test
	$(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadgroup -m study

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

examples: $(VENV)/.installed-dev
	@mkdir -p output
	cd output && MPLBACKEND=Agg $(abspath $(BIN))/python ../scripts/run_examples.py --quick $(ARGS) ../docs/*.md
	$(BIN)/python -m pytest --quiet -m sampling_example

notebooks: $(VENV)/.installed-dev
	$(BIN)/python scripts/run_notebooks.py $(ARGS)

validate: $(VENV)/.installed-test
	$(BIN)/python -m validation --runs $(RUNS) $(ARGS)

benchmark: $(VENV)/.installed-test
	$(BIN)/python -m benchmarks $(ARGS)

release-check: $(VENV)/.installed-dev
	PYTHON=$(BIN)/python scripts/check_release.sh $(ARGS)
