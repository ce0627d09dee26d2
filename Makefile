# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python -m
ENGINE = $(wildcard jscsp/_runtime/cpp/*)
# pip compiles nothing here, so without bytecode every new process would compile JAX again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo paper benchmark accelerator test lint docs

demo paper: $(VENV)/has-experiments
	$(RUN) experiments $@

benchmark: $(VENV)/has-benchmark
	$(RUN) experiments $@

# With the JAX that PYTHON already has, which knows its device; failing that, with one for the CPU.
accelerator:
	@if $(PYTHON) -c 'import jax' 2>/dev/null; then $(PYTHON) -m experiments $@; \
	else $(MAKE) $(VENV)/has-experiments && $(RUN) experiments $@; fi

test: $(VENV)/has-test
	$(RUN) pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile $(PYTEST_FLAGS)

lint: $(VENV)/has-dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(VENV)/bin/lint-imports
	$(VENV)/bin/clang-format --dry-run --Werror $(ENGINE) tests/runtime/*.cc
	$(VENV)/bin/clang-tidy --quiet jscsp/_runtime/cpp/handlers.cc -- -std=c++17 -Wno-psabi \
	  -DJSCSP_JAXLIB_VERSION='"0"' \
	  -isystem "$$($(VENV)/bin/python -c 'import jax; print(jax.ffi.include_dir())')"

docs: $(VENV)/has-dev
	$(RUN) mkdocs build --strict --quiet

$(VENV)/has-%: pyproject.toml CMakeLists.txt $(ENGINE)
	@echo "Installing the '$*' extra into $(VENV) and building the native engine: a minute or two"
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	$(RUN) pip install --disable-pip-version-check --no-compile --editable ".[$*]"
	touch $@
