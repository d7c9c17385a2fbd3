PYTHON ?= python3
MINUTES ?= 10
BIN := .venv/bin

.PHONY: demo test fuzz mutants browser compilers docs pictures bench oldest newest

demo: .venv/with-product
	@$(BIN)/python docs/demo.py

test: .venv/with-dev browser compilers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/mkdocs build --site-dir .venv/site
	$(BIN)/pytest -q -n 2

# SEED is the first; by default it comes from the clock.
fuzz: .venv/with-dev compilers
	PYTHONPATH=tests $(BIN)/python -m random_models $(MINUTES) $(SEED)

mutants: .venv/with-dev
	$(BIN)/python tests/mutants.py $(WORDS)

# The tests of the HTML pages need Chromium: the system's, or else Playwright's own.
browser: .venv/with-dev
	@command -v chromium >/dev/null || if [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; \
	then apt-get update -qq && apt-get install -qq -y chromium >/dev/null; else $(BIN)/playwright install chromium; fi

# The tests of exported C need GCC and Clang with their sanitizers, and CMake.
compilers:
	@(command -v g++ && command -v cmake && ls "$$(clang --print-runtime-dir)"/*asan*) >/dev/null 2>&1 || \
	if [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; \
	then apt-get update -qq && apt-get install -qq -y g++ cmake clang libclang-rt-dev >/dev/null; \
	else echo "install g++, cmake, clang and its sanitizers, for the tests of exported C"; exit 1; fi

docs: .venv/with-docs
	$(BIN)/mkdocs build

pictures: .venv/with-robots
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python docs/pictures.py

bench: .venv/with-bench .venv-particles/bin/python
	$(BIN)/python -m benchmarks $(STUDIES)

oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install -q -e '.[dev]' $$(sed -n 's/.*"\([a-z][^" ]*\)>=\([0-9.]*\)"[],]*$$/\1==\2/p' pyproject.toml)
	.venv-oldest/bin/pytest -q -n 2

# PYTHON should be the newest release, which gets the newest JAX.
newest:
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install -q -e '.[dev]'
	.venv-newest/bin/pytest -q -n 2

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.$(if $(filter product,$*),,[$*])'
	touch $@

# It needs an older NumPy than JAX allows.
.venv-particles/bin/python:
	$(PYTHON) -m venv .venv-particles
	$@ -m pip install -q particles==0.4
