VENV := .venv
BIN := $(VENV)/bin
PAPERS := skew_t_normal lognormal skew_normal_mixture multivariate distribution_regression
STUDIES := stocks_sampling ais_sampling calibration shrinkage kernel_coverage mixture_study default_fit approximation posterior_cost smooths mixed_checks centiles beyond_memory
# For the paper and study scripts, such as ARGS="--data folder --docs".
ARGS ?=
# Another value draws other data, chains and examples in the tests.
SEED ?= 0

.PHONY: setup demo test test-manual test-oldest lint docs wheel bench peers papers studies notebooks

setup: $(VENV)/ready

$(VENV)/ready: pyproject.toml constraints.txt
	python=$$(sh .ci/find-python) && "$$python" -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[data,sklearn,dask,notebooks,docs,dev]"
	touch $@

demo: setup
	$(BIN)/python models/demo.py $(VENV)
	$(BIN)/bayesjoint fit $(VENV)/ais.csv "bmi ~ lbm + pcBfat + hg + wcc" --family skew_t_normal \
		--scale "lbm + pcBfat + wcc" --skew lbm --nu 4 --save $(VENV)/ais.nc
	$(BIN)/bayesjoint predict $(VENV)/ais.nc $(VENV)/ais.csv --quantile 0.05 0.95 | head -n 4

test: setup
	$(BIN)/pytest -q -n 2 --dist worksteal --seed $(SEED)

test-manual: setup
	$(BIN)/pytest -q -n 2 -m manual --seed $(SEED)

# The tests again, with each dependency at its lower bound in pyproject.toml.
test-oldest:
	python=$$(sh .ci/find-python) && "$$python" -m venv --clear .venv-oldest
	grep -oE '"[a-z][][a-z0-9-]*>=[0-9.]+' pyproject.toml \
		| sed -E '/hatchling/d; s/^"//; s/\[.*\]//; s/>=/==/' >.venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/constraints.txt -e ".[data,sklearn,dask]" \
		hypothesis mpmath polars pytest pytest-xdist
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-oldest/cache PYTENSOR_FLAGS=base_compiledir=$(CURDIR)/.venv-oldest/cache \
		.venv-oldest/bin/pytest -q -n 2 --dist worksteal --seed $(SEED)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A warning, such as a broken link, fails the build.
docs: setup
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning -c docs/site . build/site/html
	@echo "Open build/site/html/index.html"

wheel: setup
	sh .ci/check-wheel $(BIN)/python

bench: setup
	PYTHONPATH=models $(BIN)/python benchmarks/speed.py $(ARGS)

peers:
	python=$$(sh .ci/find-python) && "$$python" -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --no-compile ondil skglm bambi nutpie ngboost statsmodels

papers: setup
	for paper in $(PAPERS); do $(BIN)/python models/$$paper.py $(ARGS) || exit 1; done
	PYTHONPATH=models $(BIN)/python -m tables.pages

studies: setup
	for study in $(STUDIES); do PYTHONPATH=models $(BIN)/python benchmarks/$$study.py $(ARGS) || exit 1; done

notebooks: setup
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb
