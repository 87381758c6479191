from datetime import timedelta

import pytest

from cics_engine.errors import InputError
from cics_engine.files.manifests import read_settings
from cics_engine.spec.shaping import Settings

MANIFEST = """apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata: {name: batch, creationTimestamp: 2026-01-05T00:00:00Z}
spec:
  capacity: 4e2
  curve:
  slo: {maxDelay: 12h}
  price: {windows: [{start: 16:00, end: 21:00, perKilowattHour: 0.4}]}
"""
LISTED = "kind: List\nitems:\n- " + MANIFEST.replace("\n", "\n  ") + "status: {phase: Shaping}\n"


@pytest.fixture
def read(tmp_path):
    def read(text, codec="utf-8"):
        (tmp_path / "shaping.yaml").write_bytes(text.encode(codec))
        return read_settings(tmp_path / "shaping.yaml")

    return read


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        MANIFEST,
        LISTED,
        f"---\nkind: Namespace\n---\n{MANIFEST}---\n",
        f"```yaml\n{MANIFEST}```".replace("slo: ", "slo:\xa0"),
        MANIFEST.partition("spec:\n")[2],
        MANIFEST + "  carbon: {neso: {}}\n  flexible: {namespaceSelector: {}}\n",
    ],
)
def test_settings_are_found_in_any_form_that_kubectl_takes_or_gives(read, text, codec):
    settings = read(text, codec)
    assert (settings.capacity, settings.slo.max_delay) == (400, timedelta(hours=12))
    assert settings.price.windows[0].start == "16:00"
    assert type(settings) is Settings and "strategy" not in settings.model_fields_set


def test_no_file_means_the_defaults():
    assert read_settings(None) == Settings()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MANIFEST.replace("maxDelay", "maxDealy"), r"spec.slo.maxDealy: no such field; did you mean maxDelay\?"),
        (MANIFEST.replace("start:", "strat:"), r"spec.price.windows\[0\].strat: .* did you mean start"),
        (MANIFEST.replace("12h", "soon"), "spec.slo.maxDelay: 'soon' is not a duration"),
        (MANIFEST + "  carbon: {}\n", "spec.carbon: set exactly one of typicalDay, "),
        (MANIFEST + "  carbon: {neso: {}, energyCharts: {country: de}}\n", "set exactly one of"),
        (MANIFEST + "  carbon: {typicalDay: [1, 2]}\n", "typicalDay: .* at least 24"),
        (MANIFEST + "  carbon: {neso: {url: 'https://me:secret@example.org'}}\n", "spec.carbon.neso.url"),
        (MANIFEST + "  capacity: 5\n", "row 9: .*'capacity' is given twice"),
        (MANIFEST + "mode: Observe\n", "mode: no such field; settings belong under spec"),
        (MANIFEST.replace("  slo", "\tslo"), "row 7: .* a tab"),
        (f"{MANIFEST}---\n{MANIFEST}", "needs one object of kind ClusterShaping and has 2"),
        ("kind: Job", "has 0; its kinds: 'Job'"),
        ("spec: !!python/object:os.system {}", "not valid YAML"),
        ("spec: &again [" + "*again," * 50 + "]", "once its aliases are expanded"),
        ("[" * 600, "nested more than 100 deep"),
    ],
)
def test_a_mistake_is_named_by_its_field_or_row(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
