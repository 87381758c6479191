#!/usr/bin/env bash
# Writes a release's wheel, source archive and chart into a folder. The chart's default image is in REPOSITORY.
#   tools/package.sh TAG REPOSITORY FOLDER
set -euo pipefail
tag=$1 repository=$2 out=$(realpath -m "$3")
cd "$(dirname "$0")/.."

version=$(sed -n 's/^version = "\(.*\)"/\1/p' pyproject.toml)
if [[ $tag != "v$version" ]]; then
  echo "The tag is $tag, but pyproject.toml has the version $version" >&2
  exit 1
fi
if [[ ! $repository =~ ^[a-z0-9][a-z0-9._:/-]*$ ]]; then
  echo "'$repository' is not an image's repository in lower case" >&2
  exit 1
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cp -r charts/cics "$scratch/cics"
# By tag and not by digest, which would overrule the tag of someone who mirrors or rebuilds the image.
sed -i "s|^  repository: cics$|  repository: $repository|" "$scratch/cics/values.yaml"
helm package "$scratch/cics" --destination "$out"
python3 -m build --no-isolation --outdir "$out" .
