"""The enforcer for `spec.enforcement: SchedulingGate`."""

from collections.abc import Container, Iterator, Mapping, Set
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

from cics_engine.spec.shaping import Enforcement, Mode, ShapingSpec
from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.fields import brief
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.mirror import Kind, Mirror
from cics_operator.cluster.pods import GATE, Pod, parse_pod, request
from cics_operator.cluster.release_jobs import RELEASE_KINDS
from cics_operator.cluster.resources import Shaping
from cics_operator.cluster.view import ClusterView
from cics_operator.enforcers.gate import pods, policy
from cics_operator.enforcers.gate.claims import DRAINING, GATED_LABEL, Claim, claims_on, is_orphan, patch_for
from cics_operator.enforcers.gate.disruption import DISRUPTION_BUDGETS
from cics_operator.enforcers.gate.hazards import hazards
from cics_operator.enforcers.gate.readiness import why_nothing_is_gated
from cics_operator.enforcers.gate.work import work_under_gates
from cics_operator.enforcers.holds import REFUSED, Explanation, Hold, explained, hold_of, passed
from cics_operator.enforcers.interface import Enforcer, Observer
from cics_operator.enforcers.limits import EXPIRES, Limits, Orders, by_key, expiry
from cics_operator.enforcers.writing import (
    RELEASING_S,
    Enforced,
    Unreleased,
    write_each,
)
from cics_operator.observe.look import Look
from cics_operator.observe.members import Member, MemberKind
from cics_operator.observe.rows import ObservedWork

_NAMESPACES = Inventory.namespaces.path
_IN_TEMPLATE = f" Its Job's template has the gate {GATE}, so every later pod will wait too until that is taken out."


class GateEnforcer(Enforcer):
    ordered = by_workload = counts_pods = True
    findings = staticmethod(hazards)
    observe = staticmethod(work_under_gates)

    def is_chosen(self, spec: ShapingSpec) -> bool:
        return spec.enforcement is Enforcement.SCHEDULING_GATE

    def kinds(self, spec: ShapingSpec | None) -> list[Kind[Any]]:
        return [*policy.KINDS, *RELEASE_KINDS, DISRUPTION_BUDGETS]

    def tenants(self, spec: ShapingSpec, namespaces: frozenset[str]) -> frozenset[str]:
        return namespaces

    def beside(self, observer: Observer, look: Look, work: ObservedWork) -> ObservedWork:
        scope, namespaces = look.scope, look.scope.inventory.namespaces
        claimed = sorted(name for name in scope.selection.namespaces if scope.name in claims_on(namespaces[name]))
        if not claimed:
            return work
        former = work_under_gates(replace(look, scope=replace(scope, tenants=tuple(claimed)), previous=None))
        return replace(work, backlog=work.backlog + former.backlog)

    async def enforce(
        self, view: ClusterView, shaping: Shaping, limits: Limits, orders: Orders, now: datetime, slow: Container[str]
    ) -> Enforced:
        mirror, hold = view[Inventory.pods], by_key(orders.hold, MemberKind.POD)
        holding = {key.partition("/")[0] for key in hold}
        changes = _claim_changes(view, shaping.name, limits, holding, now)

        async def claim(name: str) -> None:
            namespaces = view[Inventory.namespaces]
            if known := namespaces.records.get(name):
                patch = patch_for(known, {shaping.name: changes[name]})
                namespaces.wrote(await view.api.patch(f"{_NAMESPACES}/{name}", patch))
            del changes[name]

        async def tell(key: str, told: Hold | None) -> None:
            if (pod := mirror.records.get(key)) and pod.has_our_gate == (told is not None):
                await pods.tell(view.api, pod, told, now)

        if limits.tenants:
            await policy.install(view)
        unreleased = await _release(view, by_key(orders.start, MemberKind.POD), limits.resource)
        unclaimed = await write_each(list(changes), claim)

        # One that has gone may not have told all the pods that it let go.
        holders = {shaping.name} | (mirror.markers - view[Inventory.namespaces].markers)
        told: dict[str, Hold | None] = {key: None for holder in holders for key in mirror.marked_by(holder)}
        held = ((key, pod) for key in hold if (pod := mirror.records.get(key)) and pod.gated)
        told |= {key: hold[key] for key, pod in held if pod.hold_facts != hold[key].facts}
        errors = {member.key: each.error for member, each in unreleased.items() if each.error}
        refused = (key for key, error in errors.items() if key in mirror.records and not error.is_passing)
        told |= {key: pods.refusal(mirror.records[key], errors[key]) for key in refused}
        claimed = sorted(limits.tenants.keys() - changes.keys())
        return Enforced(
            errors=[*errors.values(), *unclaimed.values()],
            pending=dict.fromkeys(changes),
            no_effect=why_nothing_is_gated(view, shaping, claimed) if self._is_asked_for(shaping) else None,
            unreleased=unreleased,
            deferred=[partial(tell, key, each) for key, each in told.items()],
        )

    def _is_asked_for(self, shaping: Shaping) -> bool:
        """Whether the spec enforces with gates. Otherwise we only see out the pods that it held before."""
        spec = shaping.spec
        return isinstance(spec, ShapingSpec) and spec.mode is Mode.ENFORCE and self.is_chosen(spec)

    def imposed(self, inventory: Inventory) -> Iterator[tuple[str, Mapping[str, str]]]:
        claims = {name: claims_on(namespace) for name, namespace in inventory.namespaces.items()}
        yield from ((name, claim.marks) for each in claims.values() for name, claim in each.items())
        gated = (pod for pod in inventory.pods.values() if pod.gated and pod.has_our_gate)
        if any(is_orphan(pod, claims.get(pod.namespace, {})) for pod in gated):
            yield "", {}

    async def explain(self, api: Api, kind: str, item: Json) -> Explanation | None:
        metadata, items = item["metadata"], [item] if kind == "Pod" else []
        if kind == "Job":
            own = {"labelSelector": f"batch.kubernetes.io/controller-uid={metadata['uid']}"}
            items = await api.items(f"{_NAMESPACES}/{metadata['namespace']}/pods", own)
        held = [explained(pod.hold_facts) for pod in map(parse_pod, items) if pod.has_our_gate]
        answer = min(held, key=lambda each: (each.reason != REFUSED, each.planned_start or "later"), default=None)
        if answer and kind == "Job" and {"name": GATE} in item["spec"]["template"]["spec"].get("schedulingGates", ()):
            return answer._replace(message=answer.message + _IN_TEMPLATE)
        released = [each["metadata"].get("annotations", {}).get(pods.RELEASED) for each in items]
        if answer is None and (reason := next(filter(None, released), None)):
            return passed(released) or Explanation(False, "NotHeld", f"cics has taken its gate off ({brief(reason)}).")
        return answer


async def _release(view: ClusterView, start: Mapping[str, str], resource: str) -> dict[Member, Unreleased]:
    """Releases these pods for as long as one pass may, and gives those that are still gated."""
    mirror = view[Inventory.pods]

    def gated(key: str) -> Pod | None:
        pod = mirror.records.get(key)
        return pod if pod and pod.has_our_gate else None

    def was_refused(key: str) -> bool:
        hold = hold_of(mirror.records[key].hold_facts)
        return hold is not None and hold.reason == REFUSED

    async def release(key: str) -> None:
        if pod := gated(key):
            reply = await pods.release(view.api, pod, start[key])
            mirror.wrote(reply) if reply else mirror.forget(key)

    # Those that keep failing go last, or one tenant's would use up the time for everyone's.
    errors = await write_each(sorted(filter(gated, start), key=was_refused), release, RELEASING_S)
    return {
        Member(MemberKind.POD, key): Unreleased(
            pod.namespace, request(pod.shape, resource), errors.get(key), partial(_is_released, mirror, key)
        )
        for key in start
        if (pod := gated(key))
    }


def _is_released(mirror: Mirror[Pod], key: str) -> bool:
    return key in mirror.records and not mirror.records[key].has_our_gate


def _claim_changes(
    view: ClusterView, shaping: str, limits: Limits, holding: Set[str], now: datetime
) -> dict[str, Claim | None]:
    """By namespace, the claim to write where it differs or is due for renewal. Pods stay gated in those `holding`."""
    changes: dict[str, Claim | None] = {}
    namespaces = view[Inventory.namespaces]
    for name in sorted(namespaces.records.keys() & {*namespaces.marked_by(shaping), *limits.tenants, *holding}):
        namespace = namespaces.records[name]
        present, wanted, is_gating = claims_on(namespace).get(shaping), None, name in limits.tenants
        if is_gating or name in holding:
            expires = expiry(present.marks.get(EXPIRES) if present else None, now, writing=False)
            marks = limits.marks | limits.reach.marks | {EXPIRES: expires} | ({} if is_gating else {DRAINING: "true"})
            wanted = Claim(limits.resource, limits.priority_classes, marks)
        if wanted != present or (is_gating and GATED_LABEL not in namespace.labels):
            changes[name] = wanted
    return changes
