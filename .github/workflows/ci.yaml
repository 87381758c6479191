name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    name: ${{ matrix.name }}
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - {name: Lint and test, command: .ci/run}
          - {name: Lint and test on the newest Python, command: .ci/run, python: "3.15"}
          - {name: Install from a wheel and from git, command: make install-test}
          - {name: End to end on kind, command: make e2e}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python || '3.11' }}
          cache: pip
          cache-dependency-path: constraints.txt
      - uses: actions/setup-go@v6
        with:
          go-version: "1.26"
          cache: false
      - name: Keep the control plane's programs
        uses: actions/cache@v4
        with:
          path: ~/.cache/cics
          key: tools-${{ runner.arch }}-${{ hashFiles('tools/*/go.mod') }}
      - name: Allow user namespaces, which some tests use in place of a container
        run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      - run: ${{ matrix.command }}
      - name: Keep the kind cluster's logs
        if: failure()
        uses: actions/upload-artifact@v4
        with:
          name: kind-logs
          path: out/e2e
          if-no-files-found: ignore
