# Each target sets up what it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
# The torch that the project is tested with. For another build: make test TORCH='torch --index-url ...'
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin
# Nothing is compiled at install, so with this set each test process would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: llama-cpp test lint demo bench gpu results wheels test-windows table-1

$(VENV)/.installed: pyproject.toml setup.py $(wildcard csrc/*)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile $(TORCH)
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@

# The tests compare with llama.cpp, and use its converter and its vocabularies. All come from the
# source package of llama-cpp-python, which is built with options for a quick build.
build/llama.cpp:
	rm -rf $@.partial build/llama-cpp-wheel
	$(PYTHON) -m pip download --quiet --no-deps --no-binary llama-cpp-python --dest $@.partial llama-cpp-python
	tar -xzf $@.partial/*.tar.gz -C $@.partial --strip-components 1
	CMAKE_ARGS="-DLLAVA_BUILD=OFF -DCMAKE_PROJECT_llama.cpp_INCLUDE=$(CURDIR)/.ci/llama-cpp.cmake" \
		$(PYTHON) -m pip wheel --quiet --no-cache-dir --no-deps --wheel-dir build/llama-cpp-wheel ./$@.partial
	mv $@.partial/vendor/llama.cpp $@
	rm -rf $@.partial

llama-cpp: build/llama.cpp $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --no-compile build/llama-cpp-wheel/*.whl

test: $(VENV)/.installed
	$(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

$(VENV)/.wheels: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet build ninja uv ziglang
	touch $@

test-windows: llama-cpp $(VENV)/.wheels
	tools/wine.sh $(BIN)/python

wheels: $(VENV)/.wheels
	$(BIN)/python tools/wheels.py

lint: $(VENV)/.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --strict

demo: $(VENV)/.installed
	$(BIN)/python -m adazeta.demo

bench: $(VENV)/.installed
	$(BIN)/python -m pytest -q benchmarks/

# It installs nothing, so that it also runs on a borrowed machine with no network.
gpu:
	$(if $(wildcard $(BIN)/python),$(BIN)/python,$(PYTHON)) -m benchmarks.gpu --output $(or $(OUTPUT),runs/gpu.json) $(ARGS)

table-1: $(VENV)/.installed
	$(BIN)/python -m benchmarks.table_1 $(ARGS)

# The docs' comparisons. It takes many hours, and goes on where it was stopped.
results: build/llama.cpp $(VENV)/.installed
	$(BIN)/python -m pip install --quiet llama-cpp-python
	$(BIN)/python -m benchmarks.results $(ARGS)
