# Each target makes its own virtual environment, and needs only Python 3.11+ and a C compiler.
PYTHON ?= python3
SOURCES := pyproject.toml meson.build meson.options $(shell find src -type f -not -name '*.pyc')
# Two test processes share the cores, so idle threads must sleep, not spin.
SHARING_CORES := OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive

.PHONY: demo test lint bench clean

demo: .venv-demo/built
	@.venv-demo/bin/casewise demo --output report.html

test: .venv/built
	$(SHARING_CORES) .venv/bin/python -m pytest --numprocesses 2 --dist worksteal

lint: .venv/built
	ci/lint.sh .venv

bench: .venv/built
	.venv/bin/python -m pip install --quiet -r benchmarks/requirements.txt
	.venv/bin/python -m pytest benchmarks --benchmark-quiet

clean:
	rm -rf .venv .venv-demo build dist report.html

.venv-demo/built: $(SOURCES)
	PYTHON=$(PYTHON) ci/install.sh .venv-demo '.[plot]'
	@touch $@

.venv/built: $(SOURCES) ci/requirements.txt
	PYTHON=$(PYTHON) ci/install.sh .venv '.[all]' -r ci/requirements.txt
	@touch $@
