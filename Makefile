# Each target makes its own virtual environment, and needs only Python 3.11+ and a C compiler.
PYTHON ?= python3
SOURCES := pyproject.toml meson.build meson.options $(shell find src -type f -not -name '*.pyc')

.PHONY: demo test lint bench clean

demo: .venv-demo/built
	@.venv-demo/bin/casewise demo

test: .venv/built
	.venv/bin/python -m pytest

lint: .venv/built
	ci/lint.sh .venv

bench: .venv/built
	.venv/bin/python -m pip install --quiet -r benchmarks/requirements.txt
	.venv/bin/python -m pytest benchmarks --benchmark-quiet

clean:
	rm -rf .venv .venv-demo build dist

.venv-demo/built: $(SOURCES)
	PYTHON=$(PYTHON) ci/install.sh .venv-demo .
	@touch $@

.venv/built: $(SOURCES) ci/requirements.txt
	PYTHON=$(PYTHON) ci/install.sh .venv '.[all]' -r ci/requirements.txt
	@touch $@
