#!/usr/bin/env bash
# Runs the chart and the portable scenarios on a throwaway kind cluster. Called by `make e2e`, which sets IMAGE.
set -euo pipefail
cd "$(dirname "$0")/.."

kind=(go run sigs.k8s.io/kind@v0.33.0)
if command -v kind >/dev/null; then kind=(kind); fi
name="cics-$$"

# A kubeconfig of its own, so that the user's contexts are neither read nor changed.
scratch=$(mktemp -d)
export KUBECONFIG="$scratch/kubeconfig"
finish() {
  local code=$?
  ((code == 0)) || "${kind[@]}" export logs --name "$name" out/e2e || true
  "${kind[@]}" delete cluster --name "$name" || true
  rm -rf "$scratch"
}
trap finish EXIT

"${kind[@]}" create cluster --name "$name" --wait 5m
"${kind[@]}" load docker-image --name "$name" "$IMAGE"

# The image has a `sleep`, so the tests' Jobs use it too and nothing is pulled.
export CICS_TEST_CONTEXT="kind-$name" CICS_TEST_IMAGE="$IMAGE"
.venv/bin/pytest tests/e2e/test_helm_lifecycle.py "$@"
kubectl apply --server-side --force-conflicts --filename crds/
.venv/bin/pytest -m portable tests/operator "$@"
