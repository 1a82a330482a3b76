PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
COMMIT ?= c1f1550
BENCH ?= speed
PEERS := .venv-peers
OFFLINE := .venv-gpu
WHEELS ?= wheels
REQUIRED = $$($(PYTHON) -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"])')
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow lint wheel floors docs notebooks bench against regret explore gym growth soak trust limits readers feedback charging
.PHONY: solvers gpu gpu-wheels

demo: $(VENV)/.has-cli
	$(BIN)/metacurl demo

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow --ignore tests/learners/test_contract.py
	$(PYTEST) tests/learners/test_contract.py --optimised
	$(PYTEST) tests/learners/test_contract.py tests/pool/test_pool.py --optimised --as-accelerator

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(VENV)/.has-dev
	bash .ci/check-install $(BIN)/python

floors:
	bash .ci/check-floors $(PYTHON)

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . out/manual

notebooks: $(VENV)/.has-notebooks
	mkdir -p out/notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute --output="$(CURDIR)/out/notebooks/{notebook_name}" notebooks/*.ipynb

bench: $(VENV)/.has-test
	-@$(MAKE) --no-print-directory $(PEERS)/.ready
	$(BIN)/python -m bench.speed
	$(BIN)/python -m bench.episodes
	$(BIN)/python -m bench.warm
	$(BIN)/python -m bench.cold
	$(BIN)/python -m bench.commands
	$(BIN)/python -m bench.trips
	$(BIN)/python -m bench.kernels
	$(BIN)/python -m bench.implicit
	@$(MAKE) --no-print-directory solvers

solvers: $(VENV)/.has-test
	-@$(MAKE) --no-print-directory $(PEERS)/.has-solvers
	$(BIN)/python -m bench.solvers $(FLAGS)

against: $(VENV)/.has-test
	$(BIN)/python -m bench.against $(FLAGS) $(COMMIT) $(BENCH)

regret growth soak trust readers feedback charging: $(VENV)/.has-test
	$(BIN)/python -m bench.$@ $(FLAGS)

explore: $(VENV)/.has-test
	$(BIN)/python -m bench.explore $(FLAGS)
	$(BIN)/python -m bench.explore_parts

# ns-gym is installed without its requirements, most of which serve only its own agents.
gym: $(VENV)/.has-test
	$(BIN)/python -m pip install --quiet --no-deps ns-gym==1.0.12
	$(BIN)/python -m pip install --quiet mujoco imageio pygame pyyaml
	$(BIN)/python -m bench.gym $(FLAGS)

limits: $(VENV)/.has-test
	$(BIN)/python -m bench.limits

# For a machine with JAX for CUDA and no network. The environment sees that Python's packages, and adds what they lack.
gpu:
	$(PYTHON) -m venv --without-pip $(OFFLINE)
	$(PYTHON) -c 'import sys; print(*filter(None, sys.path), sep="\n")' > "$$(echo $(OFFLINE)/lib/*/site-packages)/host.pth"
	$(OFFLINE)/bin/python -m pip install --quiet --no-index --find-links $(WHEELS) $(REQUIRED)
	$(OFFLINE)/bin/python -m bench.gpu $(FLAGS)

# What `make gpu` may need, less JAX and what comes with it.
gpu-wheels:
	$(PYTHON) -m pip download --quiet --only-binary :all: --dest $(WHEELS) $(REQUIRED)
	rm -f $(addprefix $(WHEELS)/,$(addsuffix -*.whl,jax jaxlib ml_dtypes numpy opt_einsum scipy))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# MFGLib pins an osqp that CVXPY rejects, so it lives apart. If this fails, the benchmark skips it.
$(PEERS)/.ready:
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet torch==2.13.0 mfglib==0.3.0
	touch $@

$(PEERS)/.has-solvers:
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet highspy==1.16.1 scs==3.4.0 moreau==0.4.1 clarabel==0.11.1
	touch $@
