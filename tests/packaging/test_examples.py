"""Every manifest in examples/, the README and the docs is one that the API server and the operator accept."""

import re
import textwrap

import pytest

from cics_engine.spec.shaping import ShapingSpec
from tests.support.binaries import ROOT
from tests.support.control_plane import documents
from tests.support.kueue import install_kueue_crds

# Shown in the docs to say where a field goes. Their CRDs are not ours to install.
OTHER_PROJECTS = ("argoproj.io/", "sparkoperator.k8s.io/", "monitoring.coreos.com/", "kind.x-k8s.io/")


def manifests_in(path):
    text = path.read_text()
    blocks = re.findall(r"(?ms)^ *```ya?ml\n(.*?)^ *```", text) if path.suffix == ".md" else [text]
    found = [each for block in blocks if "apiVersion:" in block for each in documents(textwrap.dedent(block))]
    return [each for each in found if "apiVersion" in each and not each["apiVersion"].startswith(OTHER_PROJECTS)]


PAGES = [path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if manifests_in(path)]


@pytest.fixture(scope="module")
def kube_with_kueue(kube):
    install_kueue_crds(kube)
    return kube


@pytest.mark.parametrize("path", [*sorted(ROOT.glob("examples/*.yaml")), *PAGES], ids=lambda path: path.name)
def test_the_example_is_accepted(kube_with_kueue, path):
    manifests = manifests_in(path)
    assert manifests
    for manifest in manifests:
        namespace = manifest["metadata"].get("namespace", "default")
        if not kube_with_kueue.find("Namespace", namespace):
            kube_with_kueue.add_namespace(namespace)

        # A dry run passes through defaulting, validation and admission, and leaves nothing for other tests to find.
        stored = kube_with_kueue.apply(
            manifest | {"metadata": manifest["metadata"] | {"namespace": namespace}}, dryRun="All"
        )

        if manifest["kind"] == "ClusterShaping":
            assert ShapingSpec.model_validate(stored["spec"]) == ShapingSpec.model_validate(manifest["spec"])
