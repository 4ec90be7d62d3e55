PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OUTPUT := outputs/run/$(shell date +%Y-%m-%d_%H-%M-%S)
# make run DEMAND=file.csv takes real demand in place of the made-up days.
TARIFF = problem=tariff $(if $(DEMAND),"problem.path=$(DEMAND)")

.PHONY: run test lint docs gallery figures gpu install

run: $(VENV)/.installed-data
	@echo "Learning a day's electricity tariffs for one minute, then judging them on unseen days."
	@$(BIN)/python train.py $(TARIFF) trainer.max_seconds=60 output_dir="$(OUTPUT)"
	@$(BIN)/python evaluate.py $(TARIFF) max_steps=0 compare=true initializer="$(OUTPUT)/initializer.safetensors" output_dir="$(OUTPUT)"
	@echo "Open $(OUTPUT)/learnt.html"

# One thread each, as the two workers already fill two cores. The tests start many processes,
# and each would compile the package anew where Python may not write bytecode. The pad keeps glibc
# from handing memory back after each step.
test: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q gmoba_torch benchmarks
	PATH="$(abspath $(BIN)):$$PATH" PYTHONPATH="$(CURDIR)/tests/support/startup" OMP_NUM_THREADS=1 \
		MALLOC_TOP_PAD_=67108864 python -m pytest -n 2 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build
	@echo "Open outputs/site/index.html. For the search too, run $(BIN)/mkdocs serve"

gallery: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" python docs/tools/gallery.py notebooks/*.ipynb

# ADULT=file.csv and DEMAND=file.csv add the two public data sets that are not shipped.
figures: $(VENV)/.installed-dev $(VENV)/.installed-grids
	$(BIN)/python -m benchmarks.manual $(if $(ADULT),--adult "$(ADULT)") $(if $(DEMAND),--demand "$(DEMAND)")

# It installs nothing. Unless PYTHON is given, it takes the project's environment if there is one.
gpu:
	@"$(or $(if $(filter file,$(origin PYTHON)),$(wildcard $(BIN)/python)),$(PYTHON))" -m tests.devices $(GPU_OPTIONS)

install: $(VENV)/.installed-dev

$(VENV)/.installed-%: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
