PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs bench accelerators accelerators-tpu accelerators-cuda lock

demo: .venv/run
	$(BIN)/jaxcp detect jaxcp/datasets/coal_counts.csv --model poisson

# Most of the time is tracing and compiling, which the workers share through .jax_cache.
test: .venv/dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Writes the manual to site/. A broken link or docstring is an error.
docs: .venv/docs
	$(BIN)/mkdocs build --strict

# ONLY names some of bench/cases. JAXCP_TCPD is the folder of the accuracy benchmark's series.
bench: .venv-bench/peers
	.venv-bench/bin/python -m bench $(ONLY)

# Compiles for a TPU and a GPU that are not there, on Linux. The compilers get no network, because the
# TPU's would ask a cloud metadata service which machine this is. ONLY names some of the kernels.
accelerators: accelerators-tpu accelerators-cuda

accelerators-tpu accelerators-cuda: accelerators-%: .venv-%/compiler
	JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 TPU_ACCELERATOR_TYPE=v5litepod-4 TPU_WORKER_HOSTNAMES=localhost \
		unshare -n $(if $(filter 0,$(shell id -u)),,-r) .venv-$*/bin/python -m bench.accelerators $* $(ONLY)

lock:
	uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate \
		pyproject.toml -o requirements/run.txt
	uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate \
		pyproject.toml --extra parquet --extra frames --extra arviz --group dev \
		-c requirements/run.txt -o requirements/dev.txt
	uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate \
		pyproject.toml --group docs -c requirements/dev.txt -o requirements/docs.txt

.venv/run .venv/dev .venv/docs: .venv/%: requirements/%.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("jaxcp needs Python 3.11+: set PYTHON=" if sys.version_info < (3, 11) else 0)'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q -r $<
	$(BIN)/pip install -q --no-deps -e .
	touch $@

.venv-bench/peers: requirements/peers.txt pyproject.toml
	test -x .venv-bench/bin/pip || $(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install -q -r $< -e ".[$(or $(EXTRA),parquet)]"
	touch $@

COMPILER_tpu := "jax[tpu]"
COMPILER_cuda := "jax[cuda12-local]" nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12

.venv-tpu/compiler .venv-cuda/compiler: .venv-%/compiler: requirements/run.txt pyproject.toml
	test -x .venv-$*/bin/pip || $(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install -q --no-compile -r $< $(COMPILER_$*)
	touch $@
