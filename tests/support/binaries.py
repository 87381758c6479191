"""The Go programs that tests run: pinned under tools/, built once and kept in the user's cache folder.

`python -m tests.support.binaries [EXTRA...]` builds those that are missing.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parents[2]


class Program(NamedTuple):
    folder: str
    module: str
    built_as: str


PROGRAMS = {
    "etcd": Program("controlplane", "go.etcd.io/etcd/server/v3", "server"),
    "kube-apiserver": Program("controlplane", "k8s.io/kubernetes", "kube-apiserver"),
    "kube-controller-manager": Program("controlplane", "k8s.io/kubernetes", "kube-controller-manager"),
    "kube-scheduler": Program("controlplane", "k8s.io/kubernetes", "kube-scheduler"),
    "kubectl": Program("controlplane", "k8s.io/kubernetes", "kubectl"),
    "helm": Program("controlplane", "helm.sh/helm/v4", "helm"),
    "kueue": Program("kueue", "sigs.k8s.io/kueue", "kueue"),
    "kube-state-metrics": Program("kube-state-metrics", "k8s.io/kube-state-metrics/v2", "kube-state-metrics"),
}
EXTRAS = {
    "workflow-controller": Program("argo", "github.com/argoproj/argo-workflows/v4", "workflow-controller"),
    "karpenter": Program("karpenter", "sigs.k8s.io/karpenter", "kwok"),
    "kyverno": Program("kyverno", "github.com/kyverno/kyverno", "kyverno"),
}
"""Built only when they are named, since `make test` does without them."""
KUEUE_MANIFESTS, ARGO_MANIFESTS = "kueue-manifests.yaml", "argo-manifests.yaml"
KARPENTER_MANIFESTS, KYVERNO_MANIFESTS = "karpenter-manifests.yaml", "kyverno-manifests.yaml"
# For a program that needs its CRDs: the file beside it, and what of its module goes into that.
_MANIFESTS = {
    "kueue": (KUEUE_MANIFESTS, "config/components/crd/bases/*.yaml", "config/components/webhook/manifests.yaml"),
    "workflow-controller": (ARGO_MANIFESTS, "manifests/base/crds/minimal/argoproj.io_*.yaml"),
    "karpenter": (KARPENTER_MANIFESTS, "kwok/apis/crds/*.yaml", "pkg/apis/crds/*.yaml"),
    "kyverno": (KYVERNO_MANIFESTS, "config/install-latest-testing.yaml"),
}
_KNOWN = PROGRAMS | EXTRAS


def version(name):
    program = _KNOWN[name]
    pins = (ROOT / "tools" / program.folder / "go.mod").read_text()
    return re.search(rf"{re.escape(program.module)} (v\S+)", pins)[1]


def cache_folder():
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cics"


def location(name):
    if ready_made := os.environ.get("CICS_BINARIES"):
        return Path(ready_made).absolute() / name
    return cache_folder() / f"{name}-{version(name)}" / name


def unavailable(message):
    """Skips the test, except in CI, where a skipped test would pass unnoticed."""
    if os.environ.get("CI"):
        pytest.fail(message, pytrace=False)
    pytest.skip(message)


def binary(name):
    """The path of one of PROGRAMS."""
    path = location(name)
    if not path.is_file():
        unavailable(f"{name} is missing: build it with `make tools` (needs Go), or name its folder in CICS_BINARIES")
    return path


def installed(name, package):
    """The path of a program that comes from the system's packages."""
    return shutil.which(name) or unavailable(f"{name} is missing: install the package {package}")


def _build(folder, names):
    source = ROOT / "tools" / folder
    flags = "-s -w"
    if folder == "controlplane":
        flags += f" -X k8s.io/component-base/version.gitVersion={version('kube-apiserver')}"
    cache_folder().mkdir(parents=True, exist_ok=True)
    # Built beside the cache and then renamed, so that an interrupted build leaves no half-written program.
    with tempfile.TemporaryDirectory(dir=cache_folder()) as scratch:
        command = ["go", "build", "-trimpath", "-ldflags", flags, "-o", f"{scratch}/", "tool"]
        subprocess.run(command, cwd=source, env=os.environ | {"CGO_ENABLED": "0"}, check=True)
        for name in names:
            location(name).parent.mkdir(exist_ok=True)
            if name in _MANIFESTS:
                location(name).with_name(_MANIFESTS[name][0]).write_text(_manifests(name, source))
            Path(scratch, _KNOWN[name].built_as).replace(location(name))


def _manifests(name, source):
    command = ["go", "list", "-m", "-f", "{{.Dir}}", _KNOWN[name].module]
    module = Path(subprocess.check_output(command, cwd=source, text=True).strip())
    return "\n---\n".join(path.read_text() for pattern in _MANIFESTS[name][1:] for path in sorted(module.glob(pattern)))


def _missing():
    return [name for name in (*PROGRAMS, *sys.argv[1:]) if not location(name).is_file()]


def _build_missing():
    """Returns why some programs are still missing, if they are."""
    if os.environ.get("CICS_BINARIES"):
        return "they are not in CICS_BINARIES"
    if not shutil.which("go"):
        return "Go is not installed"
    for folder in sorted({_KNOWN[name].folder for name in _missing()}):
        names = [name for name in _missing() if _KNOWN[name].folder == folder]
        print(f"Building {', '.join(names)}. This takes some minutes, once.", flush=True)
        try:
            _build(folder, names)
        except subprocess.CalledProcessError:
            continue
    return "the build failed"


def main():
    reason = _build_missing()
    if missing := ", ".join(_missing()):
        if os.environ.get("CI"):
            sys.exit(f"Cannot have {missing}: {reason}. CI needs them.")
        print(f"Cannot have {missing}: {reason}. Tests that need them will be skipped.")


if __name__ == "__main__":
    main()
