PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
SOURCES = pyproject.toml meson.build meson.options \
	$(shell find src funnystrom_core -type f -not -path '*/__pycache__/*')

.PHONY: demo test lint clean

demo: $(VENV)/package
	$(BIN)/funnystrom demo

test: lint
	$(BIN)/pytest

lint: $(VENV)/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint funnystrom_core/*.pyx funnystrom_core/*.pxd
	$(BIN)/mypy

clean:
	rm -rf $(VENV) build dist

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/package: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet .
	touch $@

$(VENV)/tools: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet ".[test,lint]"
	touch $@ $(VENV)/package
