PYTHON ?= python3
IMAGE ?= cics:$(shell sed -n 's/^version = "\(.*\)"/\1/p' pyproject.toml)
# Twice the cores of a small machine, since tests on a control plane spend half their time waiting.
WORKERS ?= 4
PYTEST_ARGS ?=
# The minor versions for `make version-test`, which also knows 1.30.
KUBERNETES ?= 1.34 1.29
BIN := .venv/bin
PARALLEL_TESTS = $(BIN)/pytest --numprocesses $(WORKERS) --dist loadfile
# The tests with real pods, for kind and the QEMU guest alike. Helm's come first, since it must own the CRDs.
REAL_POD_TESTS = $(BIN)/pytest -m portable --timeout 3600 tests/e2e/test_helm_lifecycle.py tests/e2e/check_real_pods.py tests/operator $(PYTEST_ARGS)

# The programmes are small, so BLAS threads only fight over the cores.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1

.PHONY: help demo test long-test lint docs sandbox generate tools constraints image image-test install-test client-test karpenter-test e2e node-test version-test clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "%-13s %s\n", $$1, $$2}' Makefile

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cics needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	@touch $@

.venv/development: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@ .venv/runtime

demo: .venv/runtime ## Replay a generated cluster and write a report; needs only Python
	$(BIN)/cics demo --out out/demo

test: tools ## Run the tests, on a real Kubernetes control plane where it can be built
	$(PARALLEL_TESTS) -m 'not long' $(PYTEST_ARGS)

long-test: tools ## Run the longest tests, such as those of the README, Helm, MultiKueue and power limits
	$(PARALLEL_TESTS) -m long $(PYTEST_ARGS)

lint: .venv/development ## Check style, types, import layers and the Dockerfile
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile

docs: .venv/development ## Build the manual into out/site; a broken link fails
	$(BIN)/mkdocs build

sandbox: tools ## Start a local control plane with the operator and example Jobs
	$(BIN)/python -m tests.support.sandbox

generate: tools ## Rewrite the CRDs, the reference pages, the chart's CRDs and the plain manifests
	$(BIN)/python -m tools.generate
	$(BIN)/python -m tools.manifests

tools: .venv/development ## Build etcd, Kubernetes, Helm, Kueue and kube-state-metrics into the user's cache; needs Go
	$(BIN)/python -m tests.support.binaries

constraints: ## Pin the newest versions that pyproject.toml allows; needs NEWEST_PYTHON
	PYTHON=$(PYTHON) tools/constraints.sh

image: ## Build the container image with Docker
	docker build --tag $(IMAGE) .

image-test: tools ## Build the image on a bootstrapped Debian and run it; needs root, buildah and debootstrap
	$(BIN)/pytest tests/e2e/check_image.py $(PYTEST_ARGS)

install-test: tools ## Install a wheel and the last commit's git URL afresh, and follow the newcomer's page
	$(BIN)/pytest tests/e2e/check_installs.py tests/e2e/check_getting_started.py $(PYTEST_ARGS)

client-test: tools ## Run the examples for Argo and Airflow with the real programs; builds and installs both
	$(BIN)/python -m tests.support.binaries workflow-controller
	$(PYTHON) -m venv .venv/airflow && .venv/airflow/bin/pip install --quiet --requirement tools/airflow.txt
	CICS_AIRFLOW=$(CURDIR)/.venv/airflow/bin/airflow $(BIN)/pytest tests/operator/check_clients.py $(PYTEST_ARGS)

karpenter-test: tools ## Shape a day of examples/pools.yaml under the real Karpenter; builds it
	$(BIN)/python -m tests.support.binaries karpenter
	$(BIN)/pytest tests/operator/check_karpenter.py $(PYTEST_ARGS)

e2e: tools image ## Install the chart on a kind cluster and test it with real pods; needs Docker
	IMAGE=$(IMAGE) tools/e2e.sh $(REAL_POD_TESTS)

node-test: tools ## Run the same tests on a kubelet in a QEMU guest; needs root, QEMU, buildah, debootstrap, socat and micromamba
	$(BIN)/python -m tests.support.real_node $(REAL_POD_TESTS)

version-test: tools ## Run the cluster tests on older Kubernetes, with Helm 3 and the real Kyverno; needs micromamba
	$(BIN)/python -m tests.support.binaries kyverno
	$(BIN)/python -m tests.support.older_versions "$(KUBERNETES)" \
	  $(PARALLEL_TESTS) -m cluster -o 'python_files=test_*.py check_kyverno.py' $(PYTEST_ARGS)

clean: ## Remove the virtual environment and all output
	rm -rf .venv out dist
