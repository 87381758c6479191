"""Writes what the chart takes from the code, and renders the chart as the plain manifests of deploy/."""

import re
import subprocess
from collections import defaultdict

from cics_operator.enforcers.gate import policy
from cics_operator.integrations.registry import OWNER_KINDS
from tests.support.binaries import ROOT, binary, version

CHART = ROOT / "charts" / "cics"
NAMESPACE = "cics-system"
NEWEST_KUBERNETES = version("kube-apiserver")
_GATE_POLICY = CHART / "files" / "gate-policy.yaml"
_VALUES = CHART / "values.yaml"
_HEADER = "# Generated from charts/cics by `make generate`. Do not edit.\n"
_NAMESPACE_MANIFEST = f"""---
apiVersion: v1
kind: Namespace
metadata:
  name: {NAMESPACE}
  labels:
    pod-security.kubernetes.io/enforce: restricted
"""


def _render(*options):
    command = [binary("helm"), "template", "cics", CHART, f"--namespace={NAMESPACE}", "--set=crds.install=false"]
    text = subprocess.check_output([*command, f"--kube-version={NEWEST_KUBERNETES}", *options], text=True)
    # Argo CD acts on Helm's hook annotations even in plain manifests.
    text = re.sub(r"(?m)^  annotations:\n(    helm\.sh/hook.*\n)+", "", text)
    return re.sub(r"(?m)^(# Source: .*)?\n", "", text)


def _render_gate_policy(form, *options):
    values = f"--set=schedulingGates.enabled=true,schedulingGates.policy={form}"
    return _render("--show-only=templates/gate-policy.yaml", values, *options)


def _gate_policy():
    return _HEADER.replace("charts/cics", "the operator's own copy") + policy.text()


def _values():
    """The chart's values, with the integrations' kinds of owner."""
    plurals = defaultdict(list)
    for kind in OWNER_KINDS:
        plurals[kind.group].append(kind.plural)
    rules = (f"  - {{apiGroups: [{group}], resources: [{', '.join(plurals[group])}]}}\n" for group in sorted(plurals))
    return re.sub(r"(?m)^ownerKinds:\n(  - .*\n)+", "ownerKinds:\n" + "".join(rules), _VALUES.read_text())


def generated():
    """The text that each generated file should have."""
    manifests = {
        "namespace.yaml": _NAMESPACE_MANIFEST,
        "operator.yaml": _render("--no-hooks"),
        "operator-with-gates.yaml": _render("--no-hooks", "--set=schedulingGates.enabled=true"),
        "remote.yaml": _render("--no-hooks", "--set=operator.enabled=false,hubAccess.enabled=true"),
        "uninstall.yaml": _render("--show-only=templates/uninstall.yaml"),
        "gates/v1beta1.yaml": _render_gate_policy("v1beta1", "--show-only=templates/workload-policy.yaml"),
        "gates/kyverno.yaml": _render_gate_policy("Kyverno"),
    }
    copies = {CHART / "files" / "crds" / path.name: path.read_text() for path in ROOT.glob("crds/*.yaml")}
    copies |= {_GATE_POLICY: _gate_policy(), _VALUES: _values()}
    return copies | {ROOT / "deploy" / name: _HEADER + text for name, text in manifests.items()}


def on_disk():
    paths = [*CHART.glob("files/crds/*"), _GATE_POLICY, _VALUES, *ROOT.glob("deploy/**/*.yaml")]
    return {path: path.read_text() for path in paths}


def main():
    # The chart reads these two as it is rendered.
    _VALUES.write_text(_values())
    _GATE_POLICY.write_text(_gate_policy())
    wanted = generated()
    for path in on_disk().keys() - wanted.keys():
        path.unlink()
    for path, text in wanted.items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)


if __name__ == "__main__":
    main()
