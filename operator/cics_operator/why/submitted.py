"""Why work that is in the cluster waits, from what the operator has written on it or on what it owns."""

from collections.abc import Sequence
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import quote

from cics_engine.errors import InputError
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.fields import Reference, owned_by
from cics_operator.cluster.owners import MOST_OWNERS, Owners
from cics_operator.enforcers.holds import REFUSED, WHY_PASSED, Explanation
from cics_operator.enforcers.registry import HOLDERS
from cics_operator.integrations.job import CRON_JOB, JOB
from cics_operator.integrations.marks import OwnerKind
from cics_operator.integrations.registry import OWNER_KINDS
from cics_operator.multikueue.explain import explain as explain_dispatch

_POD = OwnerKind("", "Pod", "pods")
_WORKLOAD = OwnerKind("kueue.x-k8s.io", "Workload", "workloads")
_HELD_KINDS = (_POD, JOB, _WORKLOAD)
# Kubernetes' own come first, since Volcano's have the same names.
_KINDS = tuple(dict.fromkeys((*_HELD_KINDS, CRON_JOB, *OWNER_KINDS)))
_VERSIONS = {_POD.group: "v1", JOB.group: "v1", _WORKLOAD.group: "v1beta2"}
_SHORT_NAMES = {
    "po": "pods",
    "wl": "workloads",
    "cj": "cronjobs",
    "wf": "workflows",
    "cwf": "cronworkflows",
    "vcjob": "jobs.batch.volcano.sh",
    "sparkapp": "sparkapplications",
}
# Each Job costs a few requests, and a schedule may have left hundreds. The newest say what happens now.
_MOST_JOBS = 30
NOT_HELD = Explanation(False, "NotHeld", "If it waits, it waits for something other than cics.")
_NOTHING_MADE = NOT_HELD._replace(
    message="It has no pods, Jobs or Workloads now. `cics why -f FILE` says what would become of new work."
)


class Answer(NamedTuple):
    kind: str
    explanation: Explanation
    to_annotate: str
    """The object, as kubectl names it, on which `cics.dev/max-delay` would start the work."""


def kinds_named(spelled: str) -> list[OwnerKind]:
    """The kinds that kubectl would know by this name, such as `wf` or `jobs.batch`."""
    name, _, group = _SHORT_NAMES.get(spelled.lower(), spelled.lower()).partition(".")
    named = [kind for kind in _KINDS if name in (kind.kind.lower(), kind.plural)]
    return [kind for kind in named if not group or f".{group}".endswith(f".{kind.group}")] or named


async def explain(api: Api, kinds: Sequence[OwnerKind], namespace: str, name: str) -> Answer:
    """The answer for the object of that name, of the first of these kinds that has one."""
    for kind in kinds:
        path = await _path(api, kind, namespace)
        item = path and await api.get(f"{path}/{quote(name, safe='')}")
        if not item:
            continue
        if kind in _HELD_KINDS:
            return Answer(kind.kind, await _explain_held(api, kind, item) or NOT_HELD, _spelled(kind, item))
        return await _explain_owner(api, kind, item)
    raise InputError(f"{kinds[0].kind} {name}", f"not found in namespace {namespace}; name another with -n")


async def _explain_owner(api: Api, kind: OwnerKind, item: Json) -> Answer:
    """Answers for the part of its work that is next to start, of those that are held."""
    parts = await _parts_of(api, item)
    answers = []
    for part_kind, part in parts:
        if explanation := await _explain_held(api, part_kind, part):
            # On a schedule, the annotation would reach every later run too.
            subject = _spelled(part_kind, part) if kind.is_scheduled else _spelled(kind, item)
            message = f"{part_kind.kind} {part['metadata']['name']}: {explanation.message}"
            answers.append(Answer(kind.kind, explanation._replace(message=message), subject))

    def rank(answer: Answer) -> tuple[bool, bool, str, bool]:
        told = answer.explanation
        return not told.held, told.reason != REFUSED, told.planned_start or "later", told.reason not in WHY_PASSED

    return min(answers, key=rank, default=Answer(kind.kind, NOT_HELD if parts else _NOTHING_MADE, ""))


async def _parts_of(api: Api, item: Json) -> list[tuple[OwnerKind, Json]]:
    """The Workloads, Jobs and pods that an object owns at any remove, the newest first. A Job answers for its own."""
    owners = Owners(api, lambda _: None)
    is_ours = {item["metadata"]["uid"]: True}

    async def belongs(owner: Reference | None, removes: int) -> bool:
        if owner is None or not removes:
            return False
        if owner.uid not in is_ours:
            is_ours[owner.uid] = await belongs((await owners.read(owner)).owned_by, removes - 1)
        return is_ours[owner.uid]

    parts = []
    for kind in reversed(_HELD_KINDS):
        found = await _listed(api, kind, item["metadata"]["namespace"])
        own = []
        for each in sorted(found, key=lambda each: each["metadata"]["creationTimestamp"], reverse=True):
            owner = owned_by(each["metadata"])
            is_of_job = owner is not None and (owner.api_version, owner.kind) == ("batch/v1", "Job")
            if not is_of_job and await belongs(owner, MOST_OWNERS):
                own.append((kind, each))
        parts += own[:_MOST_JOBS] if kind is JOB else own
    return parts


async def _listed(api: Api, kind: OwnerKind, namespace: str) -> list[Json]:
    try:
        return await api.items(await _path(api, kind, namespace))
    except ApiError as error:
        # Without Kueue there are no Workloads, and nobody need have the right to list them.
        if kind is _WORKLOAD and error.status in (HTTPStatus.NOT_FOUND, HTTPStatus.FORBIDDEN):
            return []
        raise


async def _explain_held(api: Api, kind: OwnerKind, item: Json) -> Explanation | None:
    """Asks each way of holding about a pod, Job or Workload. A refused request matters only if none has an answer."""
    answers: list[Explanation | None] = []
    refusal = None
    for ask in (*(holder.explain for holder in HOLDERS), explain_dispatch):
        try:
            answers.append(await ask(api, kind.kind, item))
        except ApiError as error:
            if error.status != HTTPStatus.FORBIDDEN:
                raise
            refusal = error
    answer = max(filter(None, answers), key=lambda each: (each.held, bool(each.cluster)), default=None)
    if answer is None and refusal:
        raise refusal
    return answer


async def _path(api: Api, kind: OwnerKind, namespace: str) -> str:
    """Where a namespace's objects of that kind are. Empty if the cluster does not serve it."""
    place = f"namespaces/{quote(namespace, safe='')}/{kind.plural}"
    if kind.group in _VERSIONS:
        return f"/apis/{kind.group}/{_VERSIONS[kind.group]}/{place}" if kind.group else f"/api/v1/{place}"
    # The kinds of one group, as Kubeflow's are, need not share a version.
    for version in (await api.get(f"/apis/{kind.group}") or {}).get("versions", ()):
        root = f"/apis/{version['groupVersion']}"
        if any(each["name"] == kind.plural for each in (await api.get(root) or {}).get("resources", ())):
            return f"{root}/{place}"
    return ""


def _spelled(kind: OwnerKind, item: Json) -> str:
    name = kind.kind.lower() if kind in _HELD_KINDS else f"{kind.plural}.{kind.group}"
    return f"{name} {item['metadata']['name']}"
