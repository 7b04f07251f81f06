# Each target sets up what it needs in $(VENV). It takes Python 3.11 or later and a C++ compiler.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests of an extra skip without it. `make test EXTRAS=test` leaves out the 1 GB of CUDA
# libraries. The bm4d package is for non-commercial use only, so it comes only if you name it.
ifeq ($(shell uname -sm),Linux x86_64)
EXTRAS ?= dev,dask,cuda
else
EXTRAS ?= test,dask
endif

BUILD_INPUTS := pyproject.toml CMakeLists.txt $(wildcard kernels/*/*)
INSTALLED := $(VENV)/.installed
INSTALLED_EXTRAS := $(INSTALLED)-$(EXTRAS)
KERNELS := $(wildcard $(addprefix kernels/*/*.,cpp h cu cuh))
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: demo test docs lint format install-check clean

demo: $(INSTALLED)
	$(BIN)/mpf-gpu demo

test: $(INSTALLED_EXTRAS)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

# A warning fails the build.
docs: $(INSTALLED)-docs
	$(BIN)/sphinx-build -q -W --keep-going -E -c docs -d build/doctrees . site

# Every check runs, so that one pass shows all faults.
lint: $(INSTALLED_EXTRAS)
	status=0; \
	$(BIN)/ruff check . || status=1; \
	$(BIN)/ruff format --check . || status=1; \
	$(BIN)/lint-imports --no-logo || status=1; \
	$(BIN)/clang-format --dry-run --Werror $(KERNELS) || status=1; \
	$(BIN)/hadolint docker/Dockerfile || status=1; \
	$(BIN)/mypy || status=1; \
	exit $$status

format: $(INSTALLED_EXTRAS)
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(KERNELS)

# Installs the last commit from a wheel, an sdist and a git URL, and runs the demo from each.
install-check:
	$(PYTHON) tests/packaging/install_check.py

clean:
	rm -rf $(VENV) build dist demo-out site

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mpf-gpu needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(INSTALLED): $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Installing mpf-gpu and compiling its kernels. This takes a few minutes, once."
	$(BIN)/pip install --quiet --editable .
	@touch $@

# Each extra gets its own mark, so that a target which needs only one does not install again.
comma := ,
$(INSTALLED)-%: $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Installing mpf-gpu[$*] and compiling its kernels. This takes a few minutes, once."
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@ $(INSTALLED) $(addprefix $(INSTALLED)-,$(subst $(comma), ,$*))
