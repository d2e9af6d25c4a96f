# Each target makes its own virtual environment, and needs only Python 3.11+ and a C compiler.
# r-test also needs micromamba, with which it installs R.
PYTHON ?= python3
SOURCES := pyproject.toml meson.build meson.options r/DESCRIPTION $(shell find src -type f -not -name '*.pyc')
# Two test processes share the cores, so idle threads must sleep, not spin.
SHARING_CORES := OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive
export PYTHON

.PHONY: demo test slow r-test lint wheel site pictures bench bench-avx2 studies clean

demo: .venv-demo/built
	@.venv-demo/bin/casewise demo --output report.html

test: .venv/built
	$(SHARING_CORES) .venv/bin/python -m pytest --numprocesses 2 --dist worksteal

slow: .venv/built
	$(SHARING_CORES) .venv/bin/python -m pytest --numprocesses 2 --dist worksteal -m slow

r-test: .venv/built .venv-r/built .venv-r-oldest/built
	$(SHARING_CORES) ci/check_r.sh .venv-r .venv dist/*.whl
	$(SHARING_CORES) ci/check_r_oldest.sh .venv-r-oldest .venv

lint: .venv/built
	ci/lint.sh .venv

wheel: dist/built
	ci/check_install.sh dist/*.whl

site: .venv/built
	.venv/bin/python -m pip install --quiet -r docs/site/requirements.txt
	.venv/bin/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site . build/site
	@echo "Open build/site/index.html" >&2

pictures: .venv/built
	.venv/bin/python docs/site/pictures.py

bench: .venv/built
	.venv/bin/python -m pip install --quiet -r benchmarks/requirements.txt
	.venv/bin/python -m pytest benchmarks --benchmark-quiet --publish --fresh
	.venv/bin/python benchmarks/limits.py
	.venv/bin/python benchmarks/cliffs.py --publish

bench-avx2:
	ci/install.sh .venv-avx2 '.[all]' -r ci/test_requirements.txt -r benchmarks/requirements.txt \
	  '-Csetup-args=-Dc_args=-DCW_NO_DISPATCH -march=x86-64-v3'
	OPENBLAS_CORETYPE=Haswell .venv-avx2/bin/python -m pytest benchmarks --benchmark-quiet --avx2 \
	  --publish --fresh -k 'cooks_distance or beside_least_squares or beside_one_fit or test_screen.py or triples'

STUDIES := agreement zhu calibration crossed counts counts_trial likelihoods likelihoods_trial gee \
  gee_trial panels surveys surveys_trial survival meta multilevel multilevel_trial multivariate \
  vignettes robust real codes in_common overturning verdicts refits equations many r_package_trial

studies: .venv/built
	cd benchmarks && for study in $(STUDIES); do \
	  OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 ../.venv/bin/python -m studies.$$study || exit; done

clean:
	rm -rf .venv .venv-demo .venv-r .venv-r-oldest build dist report.html

# A real wheel, not an editable install, which would hide files that the wheel lacks.
# The build's own NumPy and SciPy are barely imported, so byte-compiling them is wasted.
dist/built: $(SOURCES)
	@echo "Building casewise; this takes a minute or two." >&2
	@rm -rf dist
	@ci/install.sh build/tools pip
	@PIP_COMPILE=0 build/tools/bin/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	@touch $@

.venv-demo/built: dist/built
	@ci/install.sh .venv-demo --no-compile "$$(echo dist/*.whl)[plot]"
	@touch $@

.venv/built: dist/built $(wildcard ci/*requirements.txt)
	ci/install.sh .venv "$$(echo dist/*.whl)[all]" -r ci/requirements.txt
	@touch $@

.venv-r/built: ci/r_packages.txt
.venv-r-oldest/built: ci/r_oldest_packages.txt
.venv-r/built .venv-r-oldest/built:
	@command -v micromamba > /dev/null || { echo "Install micromamba, which installs R." >&2; exit 1; }
	rm -rf $(@D)
	micromamba create --quiet --yes --prefix "$(CURDIR)/$(@D)" --channel conda-forge --file $^
	@touch $@
