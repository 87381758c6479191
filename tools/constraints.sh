#!/usr/bin/env bash
# Rewrites constraints.txt from fresh installs on the oldest supported Python and on the newest.
# One set of pins cannot serve both: the last NumPy and SciPy for the oldest have no wheels for the newest.
set -euo pipefail
cd "$(dirname "$0")/.."

oldest=${PYTHON:-python3}
newest=${NEWEST_PYTHON:?name the newest Python, as in: make constraints NEWEST_PYTHON=python3.15}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

pins() {
  "$1" -m venv --clear "$scratch/venv"
  "$scratch/venv/bin/pip" install --quiet --no-compile --only-binary :all: "$2" hatchling editables
  "$scratch/venv/bin/pip" freeze --exclude cics
}
pins "$oldest" '.[dev,benchmarks]' >"$scratch/oldest"
pins "$newest" '.[dev]' >"$scratch/newest"

{
  echo "# The exact versions that the image, the tests and the benchmarks use. Rewritten by \`make constraints\`."
  awk -F '==' -v from="$("$newest" -c 'import sys; print(*sys.version_info[:2], sep=".")')" '
    NR == FNR { later[$1] = $0; next }
    $1 in later && later[$1] != $0 {
      printf "%s; python_version < \"%s\"\n%s; python_version >= \"%s\"\n", $0, from, later[$1], from
      next
    }
    { print }
  ' "$scratch/newest" "$scratch/oldest"
} >constraints.txt
