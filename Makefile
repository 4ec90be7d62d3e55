PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OUTPUT := outputs/run/$(shell date +%Y-%m-%d_%H-%M-%S)

.PHONY: run test lint install

run: $(VENV)/.installed-data
	$(BIN)/python train.py trainer.max_steps=150 output_dir="$(OUTPUT)"
	$(BIN)/python evaluate.py compare=true initializer="$(OUTPUT)/initializer.safetensors" output_dir="$(OUTPUT)"

# One thread each, as the two workers already fill two cores.
test: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" OMP_NUM_THREADS=1 python -m pytest -n 2 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/.installed-dev

$(VENV)/.installed-%: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
