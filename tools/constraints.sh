#!/usr/bin/env bash
# Rewrites constraints.txt from a fresh install. Run it with the oldest supported Python.
set -euo pipefail
cd "$(dirname "$0")/.."

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"${PYTHON:-python3}" -m venv "$scratch"
"$scratch/bin/pip" install --quiet --no-compile '.[dev,benchmarks]' hatchling editables
{
  echo "# The exact versions that the image, the tests and the benchmarks use. Rewritten by \`make constraints\`."
  "$scratch/bin/pip" freeze --exclude cics
} >constraints.txt
