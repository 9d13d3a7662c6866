# docs/contributing.md says what each target is for.
PYTHON ?= python3
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.14
VENV ?= .venv
PACKAGE ?= .
CHECKS ?= build/checks
PYTEST_ARGS ?=
CHOLMOD_TESTS ?= tests/factors tests/preconditioners tests/api/test_factorization.py

BIN = $(VENV)/bin
SOURCES = pyproject.toml meson.build meson.options \
	$(shell find src funnystrom_core -type f -not -path '*/__pycache__/*')
OLDEST = $(shell sed -n '/^dependencies = /{s/.*\[//; s/[],]//g; s/>=/==/g; p;}' pyproject.toml)
PRINT_EXTRA = import sys, tomllib; \
	project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*project["optional-dependencies"][sys.argv[1]], sep="\n")

# Every target runs the installed package, never the source.
unexport PYTHONPATH

.DELETE_ON_ERROR:
.PHONY: demo test lint reference clean dist check-sdist check-wheel check-git check-root \
	test-oldest test-newest test-baseline test-sanitized test-cholmod

demo: $(VENV)/package
	@$(BIN)/funnystrom demo

test: $(VENV)/test
	$(BIN)/pytest $(PYTEST_ARGS)

# cython-lint looks for pycodestyle on the PATH.
lint: $(VENV)/test $(VENV)/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint funnystrom_core/*.pyx funnystrom_core/*.pxd
	$(BIN)/mypy

reference: $(VENV)/package
	$(BIN)/python docs/make_reference.py

clean:
	rm -rf .venv build dist

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/package: $(SOURCES) | $(BIN)/pip
	@echo "Installing funnystrom into $(VENV); this takes a minute or two."
	$(BIN)/pip install --quiet $(PACKAGE)
	@touch $@

# pip gets only what the extra lists. That compiles nothing again, and asks no index for our name.
$(VENV)/test $(VENV)/lint: $(VENV)/package
	$(BIN)/python -c '$(PRINT_EXTRA)' $(@F) > $@.txt
	$(BIN)/pip install --quiet --requirement $@.txt
	@touch $@

# Each check below has an environment of its own, made anew: $(call fresh,PYTHON,REQUIREMENTS).
OWN = $(abspath $(CHECKS))/$@
COMMA = ,

define fresh
$(1) -m venv --clear "$(OWN)"
"$(OWN)/bin/pip" install --quiet $(2)
endef

demo_elsewhere = cd / && "$(OWN)/bin/funnystrom" demo

# The sdist holds what is committed, and the wheel is built from the sdist.
dist:
	$(call fresh,$(PYTHON),build)
	rm -rf dist
	"$(OWN)/bin/python" -m build > "$(OWN)/log" 2>&1 || { cat "$(OWN)/log"; exit 1; }

check-sdist: dist
	$(call fresh,$(PYTHON),--no-cache-dir dist/*.tar.gz)
	$(demo_elsewhere)

check-wheel: dist
	$(call fresh,$(PYTHON),dist/*.whl)
	$(demo_elsewhere)

check-git:
	$(call fresh,$(PYTHON),"git+file://$(CURDIR)@$$(git rev-parse HEAD)")
	$(demo_elsewhere)

check-root:
	$(call fresh,$(PYTHON),.)
	"$(OWN)/bin/python" -m funnystrom demo

test-oldest:
	$(call fresh,$(OLDEST_PYTHON),".[test]" $(OLDEST))
	"$(OWN)/bin/pytest" $(PYTEST_ARGS)

test-newest:
	$(call fresh,$(NEWEST_PYTHON),".[test]")
	"$(OWN)/bin/pytest" $(PYTEST_ARGS)

test-baseline: $(VENV)/test
	FUNNYSTROM_SIMD=baseline $(BIN)/pytest $(PYTEST_ARGS)

# scikit-sparse is compiled against the headers of SuiteSparse. Were it unusable, the tests would
# pass on SuperLU alone, so that is ruled out first.
test-cholmod:
	$(call fresh,$(PYTHON),".[test$(COMMA)cholmod]")
	"$(OWN)/bin/python" -c "from sksparse.cholmod import analyze"
	"$(OWN)/bin/pytest" $(CHOLMOD_TESTS) $(PYTEST_ARGS)

# Python is not built with the sanitizer, so that is preloaded, and with it the C++ library whose
# exceptions it intercepts. Python also leaks by design. A report must not be captured by pytest.
test-sanitized:
	$(call fresh,$(PYTHON),".[test]" -Csetup-args=-Dboundscheck=true -Csetup-args=-Ddebug=true \
		-Csetup-args=-Db_sanitize=address -Csetup-args=-Db_lundef=false)
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
		ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 PYTHONMALLOC=malloc \
		"$(OWN)/bin/pytest" --capture=sys $(PYTEST_ARGS)
