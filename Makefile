PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
BINDINGS := .venv/tensorrt-bindings

.PHONY: demo test lint bindings

demo: $(INSTALLED)
	$(BIN)/edgehsi demo --force

test: $(INSTALLED)
	$(BIN)/pytest -q

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# TensorRT's Python bindings, without its libraries: enough to check names and signatures with no
# GPU. The tests use them when EDGEHSI_TENSORRT_BINDINGS names this folder.
bindings: $(BINDINGS)/8.6 $(BINDINGS)/10.3 $(BINDINGS)/11.4

$(BINDINGS)/8.6: WHEEL = tensorrt-bindings==8.6.1
$(BINDINGS)/10.3: WHEEL = tensorrt-cu12-bindings==10.3.0
$(BINDINGS)/11.4: WHEEL = tensorrt-cu12-bindings==11.4.0.106
$(BINDINGS)/%: | $(INSTALLED)
	$(BIN)/pip install --quiet --no-deps --target $@ $(WHEEL)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[train,mavlink,dev]'
	touch $@
