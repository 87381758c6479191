#!/usr/bin/env bash
# Runs a command against a throwaway kind cluster that has the image $IMAGE. `make e2e` calls it.
set -euo pipefail
cd "$(dirname "$0")/.."

# Never an installed kind, since each version of it brings its own version of Kubernetes.
kind=(go run sigs.k8s.io/kind@v0.33.0)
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
CICS_TEST_CONTEXT="kind-$name" CICS_TEST_IMAGE="$IMAGE" "$@"
