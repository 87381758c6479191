"""Work in a manifest that has not been submitted, as the operator would see it. Pure."""

from collections.abc import Iterator, Sequence
from datetime import tzinfo
from typing import Any, NamedTuple

from cics_engine.errors import InputError
from cics_engine.model.hours import rfc3339
from cics_operator.cluster.annotations import Annotations, annotations_of
from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import QUEUE_LABEL, Reference, owned_by
from cics_operator.cluster.inventory import Inventory, Namespace
from cics_operator.cluster.owners import Owner, parse_owner
from cics_operator.cluster.pods import Shape, shape_of
from cics_operator.cluster.workloads import parse_job
from cics_operator.integrations.job import CRON_JOB, JOB
from cics_operator.integrations.origin import Origin, origin_of_pod
from cics_operator.integrations.registry import OWNER_KINDS
from cics_operator.observe.lineage import Lineage, Lineages

# A manifest is anybody's, and its fields may have any shape.
_MISSHAPEN = (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError)


class Draft(NamedTuple):
    """One run that a manifest describes, as if it were submitted at `created_s`."""

    kind: str
    namespace: str
    name: str
    created_s: float
    pods: tuple[tuple[Shape, int], ...]
    """What each kind of its pods asks for, and how many of them run at once."""
    waves: int
    queue: str
    """The LocalQueue that it names."""
    is_gang: bool
    """Whether a gate lets its pods go only all together."""
    origin: Origin
    """Who makes its first pod."""
    annotations: Annotations
    """That pod's own."""
    owned_by: Reference | None
    """That pod's owner."""
    owners: dict[str, Owner]

    def lineage(self, namespace: Namespace, zone: tzinfo) -> Lineage:
        inventory = Inventory({Inventory.namespaces: {self.namespace: namespace}}, self.owners)
        return Lineages(inventory, zone).of(self.origin, self.owned_by, self.annotations, created_s=self.created_s)


def drafts_of(documents: Sequence[Any], source: str, *, namespace: str, now_s: float) -> list[Draft]:
    """The work among a file's documents. What names no namespace is in this one."""
    drafts = []
    for document in filter(_is_work, documents):
        try:
            drafts.append(_draft(_as_created(_without_nulls(document), namespace, now_s), source, now_s))
        except _MISSHAPEN as error:
            if isinstance(error, InputError):
                raise
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
            raise InputError(source, f"its {document['kind']} cannot be read: {cause}") from None
    if not drafts:
        raise InputError(source, "it holds no pod, Job, CronJob or other work that an integration knows")
    return drafts


def _is_work(document: Any) -> bool:
    if not (isinstance(document, dict) and "kind" in document and isinstance(document.get("apiVersion"), str)):
        return False
    return document["kind"] == "Pod" or any(kind.describes(document) for kind in OWNER_KINDS)


def _without_nulls(node: Any) -> Any:
    """The API server takes a field that is null for one that is absent."""
    if isinstance(node, dict):
        return {key: _without_nulls(value) for key, value in node.items() if value is not None}
    return list(map(_without_nulls, node)) if isinstance(node, list) else node


def _as_created(document: Json, namespace: str, now_s: float) -> Json:
    """With the metadata that the API server would give it."""
    metadata = document.get("metadata") or {}
    given = {
        "name": str(metadata.get("name") or metadata.get("generateName") or "unnamed"),
        "namespace": str(metadata.get("namespace") or namespace),
        "uid": document["kind"],
        "creationTimestamp": rfc3339(now_s),
        "ownerReferences": [],
    }
    return document | {"metadata": metadata | _marks(metadata) | given, "status": {}}


def _marks(metadata: Json) -> Json:
    """Its labels and annotations, which the API server takes only as text."""
    marks = {field: metadata.get(field) or {} for field in ("labels", "annotations")}
    for key, value in (*marks["labels"].items(), *marks["annotations"].items()):
        if not isinstance(value, str):
            raise ValueError(f"the value of {key} must be in quotes")
    return marks


def _made_by(owner: Json, api_version: str, kind: str, template: Json) -> Json:
    """The object that `owner` would make from this template."""
    theirs = owner["metadata"]
    reference = {key: owner[key] for key in ("apiVersion", "kind")} | {"name": theirs["name"], "uid": theirs["uid"]}
    own = {"uid": f"{theirs['uid']}/{kind}", "ownerReferences": [reference | {"controller": True}]}
    metadata = theirs | _marks(template.get("metadata") or {}) | own
    return {"apiVersion": api_version, "kind": kind, "metadata": metadata, "spec": template["spec"]}


def _draft(item: Json, source: str, now_s: float) -> Draft:
    owners = [] if item["kind"] == "Pod" else [item]
    if CRON_JOB.describes(item):
        owners.append(_made_by(item, "batch/v1", "Job", item["spec"]["jobTemplate"]))
    templates = list(_templates(owners[-1]["spec"], count=1)) if owners else [(item, 1)]
    is_job = bool(owners) and JOB.describes(owners[-1])
    if is_job:
        spec = owners[-1]["spec"]
        templates = [(spec["template"], min(spec.get("parallelism", 1), spec.get("completions") or 1 << 31))]
    if not templates:
        cause = f"its {item['kind']} shows no containers, so its size is unknown; ask about one of its pods instead"
        raise InputError(source, cause)
    if any(count < 0 for _, count in templates):
        raise ValueError("a number of pods is below 0")
    first_template, _ = templates[0]
    pod = _made_by(owners[-1], "v1", "Pod", _with_pod_metadata(first_template, item)) if owners else item
    origin = origin_of_pod(pod["metadata"], pod["spec"])
    job = parse_job(owners[-1]) if is_job else None
    # Only a pod by itself restarts for ever unless it says otherwise.
    default_policy = {} if owners else {"restartPolicy": "Always"}
    parsed = {owner["metadata"]["uid"]: parse_owner(owner) for owner in owners}
    namespace = item["metadata"]["namespace"]
    return Draft(
        kind=item["kind"],
        namespace=namespace,
        name=item["metadata"]["name"],
        created_s=now_s,
        pods=tuple((shape_of(default_policy | each["spec"], namespace), count) for each, count in templates),
        waves=max((owner.waves for owner in parsed.values()), default=1),
        queue=(owners or [item])[-1]["metadata"]["labels"].get(QUEUE_LABEL, ""),
        is_gang=bool(origin.gang) or bool(job and job.gang),
        origin=origin,
        annotations=annotations_of(pod["metadata"]),
        owned_by=owned_by(pod["metadata"]),
        owners=parsed,
    )


def _with_pod_metadata(template: Json, item: Json) -> Json:
    """A template with the labels and annotations that an Argo Workflow gives all its pods."""
    spec = item["spec"].get("workflowSpec", item["spec"])
    shared, own = _marks(spec.get("podMetadata") or {}), _marks(template.get("metadata") or {})
    return template | {"metadata": {field: shared[field] | own[field] for field in own}}


def _templates(node: Any, count: int) -> Iterator[tuple[Json, int]]:
    """The pod templates anywhere within a spec, each with the product of the `replicas` around it."""
    if isinstance(node, list):
        for each in node:
            yield from _templates(each, count)
    if not isinstance(node, dict):
        return
    if isinstance(node.get("spec"), dict) and "containers" in node["spec"]:
        yield node, count
    elif isinstance(container := node.get("container") or node.get("script"), dict):
        # A step of an Argo Workflow.
        yield {"metadata": node.get("metadata"), "spec": {"containers": [{"name": "main"} | container]}}, count
    else:
        copies: Any = node.get("replicas", node.get("parallelism", 1) if "template" in node else 1)
        yield from _templates(list(node.values()), count * int(copies))
