PYTHON ?= python3
BIN := .venv/bin
FOR_THE_DEMO := .venv/installed-train
INSTALLED := .venv/installed
BINDINGS := .venv/tensorrt-bindings

RTX := .venv/tensorrt-rtx
BOARD := .venv/aarch64
PYCUDA := .venv/pycuda
WALKTHROUGH := .venv/walkthrough

# The tests' networks are small, so a process on each core is faster than threads. Many tests start
# edgehsi anew, which is a second quicker from compiled modules.
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q
# One more process than cores, since a test of a flight mostly waits.
ON_EVERY_CORE := --numprocesses $(shell expr $$(nproc) + 1) --maxprocesses 5 --dist loadfile

.PHONY: demo quick test promises lint bindings rtx engines aarch64 emulated pycuda gpu walkthrough

demo: $(FOR_THE_DEMO)
	$(BIN)/edgehsi demo --force

quick: $(INSTALLED)
	$(PYTEST) $(ON_EVERY_CORE) --quick

test: $(INSTALLED)
	$(PYTEST) $(ON_EVERY_CORE)

# What releases promise. Each release's own code first trains every model, which takes minutes.
promises: $(INSTALLED)
	EDGEHSI_REMAKE_RELEASES=1 $(PYTEST) --numprocesses 2 tests/releases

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

# NVIDIA's real parser and builder, which need no GPU. The tests use them when EDGEHSI_RTX names
# this folder. `make engines` builds every model at every precision with them.
rtx: $(RTX)

engines: $(RTX)
	EDGEHSI_RTX=$(abspath $(RTX)) $(BIN)/pytest -q -m every_engine

$(RTX): | $(INSTALLED)
	$(BIN)/pip install --quiet --no-deps --target $@ \
		tensorrt-rtx-cu12-bindings==1.7.1.116 tensorrt-rtx-cu12-libs==1.7.1.116

# An emulated Jetson. `make emulated` runs the base install and the kernel on it, and the kernel
# under sanitisers.
aarch64: $(BOARD)/ready

emulated: $(BOARD)/ready
	EDGEHSI_AARCH64=$(abspath $(BOARD)) $(PYTEST) --numprocesses 2 -m emulated tests/runtime/backends

$(BOARD)/ready: .ci/aarch64 pyproject.toml | $(INSTALLED)
	.ci/aarch64 $(BOARD)

# Real pycuda, over a stand-in for CUDA's driver. `make gpu` runs the GPU's tests on it.
pycuda: $(PYCUDA)/ready

$(PYCUDA)/ready: .ci/pycuda tests/support/stand_ins/driver.c | $(INSTALLED)
	.ci/pycuda $(PYCUDA) $(BIN)/python

gpu: $(PYCUDA)/ready
	OMP_NUM_THREADS=1 LD_LIBRARY_PATH=$(abspath $(PYCUDA))/cuda/lib64 \
		PYTHONPATH=$(abspath $(PYCUDA))/packages:$(CURDIR)/tests/support/stand_ins:$(CURDIR) \
		$(BIN)/pytest -q -m gpu --numprocesses 2

# The commands of docs/jetson.md, as written, in a throwaway root. It needs root, and Debian.
walkthrough: $(PYCUDA)/ready
	.ci/walkthrough/run $(WALKTHROUGH) $(PYCUDA) $(BIN)/python

$(FOR_THE_DEMO): pyproject.toml constraints.txt setup.py $(wildcard edgehsi/runtime/backends/native/*.[ch])
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[train]'
	touch $@

$(INSTALLED): $(FOR_THE_DEMO)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[train,mavlink,dev]'
	touch $@
