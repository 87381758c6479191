# Publishes a version. The repository's variable REGISTRY names the host, and the owner's name is the path below it.
# For a registry other than GitHub's own, also set the variable REGISTRY_USER and the secret REGISTRY_TOKEN.
# The registry must take nested paths, and GitHub signs provenance only for public or Enterprise repositories.
name: Release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+"]

permissions:
  contents: read

jobs:
  settings:
    runs-on: ubuntu-24.04
    steps:
      - env:
          REGISTRY: ${{ vars.REGISTRY }}
        run: echo "Publishing to ${REGISTRY:?set the variable REGISTRY}"

  checks:
    needs: settings
    uses: ./.github/workflows/ci.yaml

  publish:
    needs: checks
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    permissions:
      attestations: write
      contents: write
      id-token: write
      packages: write
    env:
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - uses: azure/setup-helm@v4
        with:
          version: v3.19.0
      - name: Name what is published
        id: names
        run: |
          home="$REGISTRY/${GITHUB_REPOSITORY_OWNER,,}"
          printf '%s\n' "image=$home/cics" "charts=$home/charts" "version=${GITHUB_REF_NAME#v}" >> "$GITHUB_OUTPUT"
      - name: Build the wheel and the chart
        env:
          IMAGE: ${{ steps.names.outputs.image }}
        run: |
          pip install --constraint constraints.txt build hatchling
          tools/package.sh "$GITHUB_REF_NAME" "$IMAGE" dist

      - uses: docker/setup-qemu-action@v3
      - uses: docker/setup-buildx-action@v3
      # Helm reads the same credentials.
      - uses: docker/login-action@v3
        with:
          registry: ${{ vars.REGISTRY }}
          username: ${{ vars.REGISTRY_USER || github.actor }}
          password: ${{ secrets.REGISTRY_TOKEN || github.token }}
      - name: Publish the image, with its SBOM
        id: image
        uses: docker/build-push-action@v6
        with:
          context: .
          platforms: linux/amd64,linux/arm64
          push: true
          tags: ${{ steps.names.outputs.image }}:${{ steps.names.outputs.version }}
          labels: |
            org.opencontainers.image.source=${{ github.server_url }}/${{ github.repository }}
            org.opencontainers.image.revision=${{ github.sha }}
            org.opencontainers.image.version=${{ steps.names.outputs.version }}
          sbom: true
          provenance: mode=max
          # So that a release with the same dependencies shares their layer with the one before.
          cache-from: type=registry,ref=${{ steps.names.outputs.image }}:build-cache
          cache-to: type=registry,ref=${{ steps.names.outputs.image }}:build-cache,mode=max
      - name: Sign the image's provenance
        uses: actions/attest-build-provenance@v3
        with:
          subject-name: ${{ steps.names.outputs.image }}
          subject-digest: ${{ steps.image.outputs.digest }}
          push-to-registry: true
      - name: Sign the provenance of the wheel and the chart
        uses: actions/attest-build-provenance@v3
        with:
          subject-path: dist/*

      # These come last, so that nothing which is published points at a missing image.
      - name: Publish the chart
        env:
          CHARTS: ${{ steps.names.outputs.charts }}
        run: helm push dist/cics-*.tgz "oci://$CHARTS"
      - name: Publish the wheel
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" dist/* constraints.txt --verify-tag --generate-notes
