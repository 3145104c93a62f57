PYTHON ?= python3
STUDIES ?=

.PHONY: demo test lint tutorials benchmarks

demo: .venv/ready
	.venv/bin/python tutorials/demo.py

test: .venv/ready
	OMP_NUM_THREADS=1 .venv/bin/python -m pytest -q -n 2

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

# Runs the notebooks in full and stores their outputs. QUICK=1 only checks that they run.
tutorials: .venv/ready
	OMP_NUM_THREADS=1 .venv/bin/python -m tests.run_tutorials $(if $(QUICK),--quick)

benchmarks: .venv/peers
	OMP_NUM_THREADS=1 .venv/bin/python -m benchmarks $(STUDIES) $(if $(DATA),--data $(DATA))

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

# smt-optim asks for an older egobox than the one we compare with, for a model that no study uses.
.venv/peers: .venv/ready
	.venv/bin/python -m pip install --quiet -c constraints.txt -e ".[peers]"
	.venv/bin/python -m pip install --quiet -c constraints.txt --no-deps smt-optim
	touch $@
