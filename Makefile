# Every target creates the environment that it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python -m
# Each worker takes a run of neighbouring tests, which share their compiled programs.
PYTEST := $(RUN) pytest --dist worksteal
FIGURES := figure1_gain figure2_matvec figure3_bernoulli table1_wall_clock appendix_panels \
	lp_gain threshold_cost joint_alpha matmul

.PHONY: demo test test-end-to-end test-slow test-default-flags test-floors lint docs pages notebooks \
	figures paper-figures overview jobs samples small-budgets bench bench-peers bench-labels \
	bench-device curved interval-cost check-gpu

demo: $(VENV)/.base
	@$(RUN) scripts.demo

test: $(VENV)/.with-dev
	$(PYTEST) -n auto --maxprocesses 4 $(ARGS)

test-end-to-end: $(VENV)/.with-dev
	$(PYTEST) -n 2 -m end_to_end $(ARGS)

test-slow: $(VENV)/.with-dev
	$(PYTEST) -n 2 -m "slow and not end_to_end" $(ARGS)

# The other tests compile with quicker XLA flags than users have. A user's small calls are not
# optimised, which rounds differently, so the interval rules are checked that way too.
test-default-flags: $(VENV)/.with-dev
	XLA_FLAGS="" $(PYTEST) -n 2 -m "" \
		tests/anytime/test_coverage.py tests/paper/test_coverage.py $(ARGS)
	XLA_FLAGS="--xla_backend_optimization_level=0" $(PYTEST) -n 2 \
		tests/bounds/interval/test_rules.py tests/bounds/interval/test_rounding.py $(ARGS)

# The quick tests again, on the oldest release of each dependency that pyproject.toml allows.
test-floors:
	mkdir -p $(VENV)/floors
	$(PYTHON) .ci/floors.py > $(VENV)/floors/constraints.txt
	PIP_CONSTRAINT=$(abspath $(VENV)/floors/constraints.txt) $(MAKE) test VENV=$(VENV)/floors

lint: $(VENV)/.with-dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

docs: $(VENV)/.with-docs
	$(RUN) mkdocs build --strict $(ARGS)

pages: $(VENV)/.with-dev
	$(RUN) scripts.tools.run_pages $(ARGS)

notebooks: $(VENV)/.with-dev
	$(RUN) scripts.tools.run_notebooks $(ARGS)

figures: paper-figures samples overview

paper-figures: $(VENV)/.base
	for script in $(FIGURES); do \
		OPENBLAS_NUM_THREADS=1 $(RUN) scripts.figures.$$script $(ARGS) || exit 1; \
	done

overview: $(VENV)/.with-peers
	@$(RUN) scripts.figures.overview $(ARGS)

jobs: $(VENV)/.with-dev
	@$(RUN) scripts.bench.job_table $(ARGS)

samples: $(VENV)/.base
	@$(RUN) scripts.bench.sample_table $(ARGS)

curved: $(VENV)/.with-dev
	@$(RUN) scripts.bench.curved $(ARGS)

interval-cost: $(VENV)/.base
	@$(RUN) scripts.bench.interval_cost $(ARGS)

small-budgets: $(VENV)/.with-dev
	@$(RUN) scripts.bench.small_budgets $(ARGS)

bench: $(VENV)/.with-dev
	@$(RUN) scripts.bench $(ARGS)

# With an NVIDIA GPU, JAX needs its CUDA plugin to see it.
bench-device: $(VENV)/$(shell nvidia-smi -L >/dev/null 2>&1 && echo .with-cuda || echo .base)
	@$(RUN) scripts.bench.device $(ARGS)

bench-peers: $(VENV)/.with-peers
	@$(RUN) scripts.bench.peers $(ARGS)
	@$(MAKE) --no-print-directory bench-labels ARGS=

bench-labels: $(VENV)/.with-peers
	@$(RUN) scripts.bench.labels $(ARGS)

# CUDA's compiler is 6 GB, so it gets an environment of its own.
check-gpu:
	$(MAKE) $(VENV)/gpu/.with-cuda VENV=$(VENV)/gpu
	@JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 \
		$(VENV)/gpu/bin/python -m scripts.tools.check_gpu $(ARGS)

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(RUN) pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.with-%: pyproject.toml | $(VENV)/.base
	$(RUN) pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
