"""What would become of a draft, by the status of the ClusterShaping that would hold it."""

from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
from pydantic import ValidationError

from cics_engine.control._preview import Preview, preview
from cics_engine.control.decision import Phase
from cics_engine.control.workloads import Reason
from cics_engine.errors import InputError
from cics_engine.model.hours import HOUR_S, rfc3339
from cics_engine.spec.shaping import Enforcement, ShapingSpec
from cics_operator.cluster.annotations import IN_NO_WAIT_HOURS, NO_WAIT_HOURS, Timing
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.devices import CLAIM_TEMPLATES, CLAIMS, DEVICE_CLASSES
from cics_operator.cluster.inventory import Inventory, parse_namespace
from cics_operator.cluster.mirror import Kind, key_of
from cics_operator.cluster.node_table import node_table_of
from cics_operator.cluster.resources import SHAPINGS, Shaping, seniority
from cics_operator.enforcers.holds import SMALL, WHY_PASSED, Explanation, Hold
from cics_operator.enforcers.kueue.objects import API, parse_local_queue
from cics_operator.integrations.integration import SERVICE
from cics_operator.observe.columns import Columns
from cics_operator.observe.delays import Delays
from cics_operator.observe.lineage import Lineage
from cics_operator.observe.passing import GIVES_UP, NOT_OPTED_IN, OPT_IN, reason_to_pass
from cics_operator.observe.pool import Pool
from cics_operator.observe.reach import Reach, keeper
from cics_operator.observe.rows import Backlog, WaitingRow
from cics_operator.observe.selection import select
from cics_operator.reporting.outlook import curve_of, restored
from cics_operator.reporting.schema import ShapingStatus
from cics_operator.why.drafts import Draft

# The operator moves its plan on within seconds of the hour.
_STALE_S = 300.0
_NOT_SELECTED = Explanation(False, "NotSelected", "No ClusterShaping selects it and shapes what it requests.")
_WHY_NOT = {
    SMALL: WHY_PASSED[SMALL],
    IN_NO_WAIT_HOURS: f"The present time is within its {NO_WAIT_HOURS}.",
    NOT_OPTED_IN: f"No integration knows that it can wait. If it can, {OPT_IN}.",
    GIVES_UP: "Its client gives up early, so it is not held until it is annotated cics.dev/may-wait.",
    Reason.DUE.title: "Its deadline leaves no time to wait.",
    Reason.WITHIN_BUDGET.title: "No later start within its deadline is cheaper, and there is room for it.",
}
_NEVER_HELD = "Such work is never held."
_TYPICAL_LENGTH = " It is taken to run as long as typical work here: state cics.dev/expected-duration if it does not."
_UNDER_QUOTA = " A quota lets in all of a namespace's work together, so other work there may move this time."
_REFUSED = " A quota refuses pods until then, whatever they say of themselves, and only a Job's controller tries again."
_TOO_LARGE = "TooLarge"
# Under a quota, only what makes Jobs can wait, be let in early or pass.
_MAKE_JOBS = ("Job", "CronJob", "JobSet", "ScaledJob")


class Forecast(NamedTuple):
    """An answer, with what the wait is expected to save."""

    explanation: Explanation
    saved_grams: float = 0.0
    saved_pct: float = 0.0
    emitted_grams: float = 0.0


class Surroundings(NamedTuple):
    """What the cluster says of a draft's place."""

    inventory: Inventory
    """Its namespace with its LimitRanges and claims, and the classes of priority and devices, if they may be read."""
    cluster_queue: str
    shapings: list[Shaping]
    """The oldest first."""


async def surroundings_of(api: Api, draft: Draft) -> Surroundings:
    place = f"namespaces/{quote(draft.namespace, safe='')}"
    namespace = await api.get(f"/api/v1/{place}")
    if namespace is None:
        raise InputError(f"Namespace {draft.namespace}", "not found; name another with -n")
    paths: dict[Kind[Any], str] = {Inventory.priority_classes: Inventory.priority_classes.path}
    in_namespace: list[Kind[Any]] = [Inventory.limit_ranges]
    if any(shape.claims for shape, _ in draft.pods):
        paths[DEVICE_CLASSES] = DEVICE_CLASSES.path
        in_namespace += [CLAIMS, CLAIM_TEMPLATES]
    paths |= {kind: f"{kind.path.removesuffix(kind.plural)}{place}/{kind.plural}" for kind in in_namespace}
    local_queue = draft.queue and await api.get(f"{API}/{place}/localqueues/{quote(draft.queue, safe='')}")
    records = {
        kind: {key_of(item): kind.parse(item) for item in await _if_allowed(api, path)} for kind, path in paths.items()
    }
    return Surroundings(
        inventory=Inventory({**records, Inventory.namespaces: {draft.namespace: parse_namespace(namespace)}}),
        cluster_queue=parse_local_queue(local_queue).cluster_queue if local_queue else "",
        shapings=[Shaping(item) for item in sorted(await api.items(SHAPINGS), key=seniority)],
    )


async def _if_allowed(api: Api, path: str) -> list[Json]:
    """Objects that only supply defaults, so that an answer without them is better than none."""
    try:
        return await api.items(path)
    except ApiError as error:
        if error.status != HTTPStatus.FORBIDDEN:
            raise
        return []


def forecast(draft: Draft, around: Surroundings) -> Forecast:
    """Pure. Of MultiKueue's workers, it answers for the one on which the draft would emit least."""
    specs = {each: each.spec for each in around.shapings if isinstance(each.spec, ShapingSpec)}
    selecting = {each: spec for each, spec in specs.items() if _selects(each, spec, draft, around)}
    selecting = {each: spec for each, spec in selecting.items() if _amount(draft, Reach.of(spec), around)}
    shaping = {each: spec for each, spec in selecting.items() if each.status.get("phase") == Phase.SHAPING} or selecting
    reaches = {spec.resource: Reach.of(spec) for spec in shaping.values()}
    resource = keeper(reaches, lambda reach: _amount(draft, reach, around))
    rivals = {each: spec for each, spec in shaping.items() if spec.resource == resource}
    workers = {each: spec for each, spec in rivals.items() if spec.multi_kueue}
    candidates = list(workers.items()) or list(rivals.items())[:1]
    forecasts = [_under(each, spec, draft, around) for each, spec in candidates]
    return min(forecasts, key=lambda each: each.emitted_grams, default=Forecast(_NOT_SELECTED))


def _selects(shaping: Shaping, spec: ShapingSpec, draft: Draft, around: Surroundings) -> bool:
    selection = select(spec, around.inventory, shaping.home)
    if not all(selection.has_template(draft.namespace, shape) for shape, _ in draft.pods):
        return False
    if spec.kueue and around.cluster_queue not in spec.kueue.cluster_queues:
        return False
    if spec.multi_kueue:
        clusters = _lineage(draft, spec, around).timing.clusters
        return bool(draft.queue) and (clusters is None or spec.multi_kueue.cluster in clusters)
    # Gates and quotas leave Kueue's work alone, and one for another cluster says nothing of this.
    return spec.cluster is None and bool(spec.kueue) == bool(around.cluster_queue)


def _amount(draft: Draft, reach: Reach, around: Surroundings) -> float:
    """What it asks of that pool. Without the nodes, only its own terms can show that it must run there."""
    pool = _pool(reach, around)
    confined = [(shape, count) for shape, count in draft.pods if pool.confines(shape.placement)]
    return pool.total(confined, _default_request(draft, reach.resource, around))


def _pool(reach: Reach, around: Surroundings) -> Pool:
    return Pool(reach, node_table_of(around.inventory.occupancy, 0.0), around.inventory.occupancy.devices)


def _default_request(draft: Draft, resource: str, around: Surroundings) -> float:
    return around.inventory.default_requests(resource).get(draft.namespace, 0.0)


def _lineage(draft: Draft, spec: ShapingSpec, around: Surroundings) -> Lineage:
    return draft.lineage(around.inventory.namespaces[draft.namespace], spec.zone)


def _is_under_quota(spec: ShapingSpec) -> bool:
    return spec.enforcement is Enforcement.QUOTA and not (spec.kueue or spec.multi_kueue)


def _is_refused(draft: Draft, spec: ShapingSpec) -> bool:
    """Whether its pods would meet a quota with no Job to speak for them."""
    return _is_under_quota(spec) and draft.kind not in _MAKE_JOBS


def _reason_not_to_wait(draft: Draft, spec: ShapingSpec, lineage: Lineage) -> Explanation | None:
    """What lets the draft start whatever the plan says."""
    if any(shape.restarts_for_ever for shape, _ in draft.pods):
        return Explanation(False, SERVICE, _NEVER_HELD)
    if _is_refused(draft, spec):
        return None
    if reason := reason_to_pass(lineage, is_chosen=bool(draft.queue or spec.flexible.priority_classes)):
        return Explanation(False, reason, _WHY_NOT.get(reason, _NEVER_HELD))
    if lineage.timing.unreadable:
        return Explanation(False, Reason.DUE.title, f"{lineage.timing.unreadable}, so it would not wait.")
    return None


def _row_of(draft: Draft, spec: ShapingSpec, around: Surroundings) -> WaitingRow:
    """What would be let in first: the whole of a Workload or a gang, and else one pod."""
    lineage = _lineage(draft, spec, around)
    if _is_refused(draft, spec):
        lineage = Lineage(lineage.origin, Timing())
    pool, default = _pool(Reach.of(spec), around), _default_request(draft, spec.resource, around)
    whole = _amount(draft, pool.reach, around)
    largest_pod = max(pool.amount(shape, default) for shape, _ in draft.pods)
    amount = whole if draft.queue or draft.is_gang else largest_pod
    return WaitingRow("", lineage, amount, piece=largest_pod, waves=draft.waves, at_once=whole)


def _under(shaping: Shaping, spec: ShapingSpec, draft: Draft, around: Surroundings) -> Forecast:
    """The forecast under one ClusterShaping that selects the draft."""

    def not_held(reason: str, message: str) -> Forecast:
        return Forecast(Explanation(False, reason, message, shaping.name))

    if passing := _reason_not_to_wait(draft, spec, _lineage(draft, spec, around)):
        return not_held(passing.reason, passing.message)
    try:
        status = ShapingStatus.model_validate(shaping.status, extra="ignore")
    except ValidationError:
        raise InputError(f"ClusterShaping {shaping.name}", "this version of cics cannot read its status") from None
    if status.phase is not Phase.SHAPING:
        held = "Nothing is held for carbon now" if status.power and status.power.holds_work else "Nothing is held now"
        why = status.message or "there is no status yet"
        return not_held(Reason.NOT_LIMITED.title, f"{held}: {why}.{_doubt_of_power(status)}")
    if not (status.outlook and status.load and status.curve):
        raise InputError(f"ClusterShaping {shaping.name}", "its status has no outlook: upgrade the operator and CRDs")

    curve = curve_of(status)
    now_s = float(np.clip(draft.created_s // 1, curve.first_hour * HOUR_S, (curve.first_hour + 1) * HOUR_S - 1))
    row = _row_of(draft._replace(created_s=now_s), spec, around)
    if row.piece > status.load.capacity:
        return not_held(_TOO_LARGE, "One of its pods asks for more than the whole cluster has.")
    waiting = Columns({"": 0}, spec.slo, Delays(at_s=now_s)).waiting(Backlog([row]))
    found = preview(spec, restored(status.outlook), curve, waiting, running=status.load.flexible, now_s=now_s)
    answer = _told(found, shaping.name, spec, row.lineage, is_refused=_is_refused(draft, spec))
    message = answer.explanation.message + _doubt_of_power(status)
    if abs(now_s - draft.created_s) > _STALE_S:
        message += f" This is as of {rfc3339(now_s)}, when the status was written. Is the operator running?"
    return answer._replace(explanation=answer.explanation._replace(message=message))


def _doubt_of_power(status: ShapingStatus) -> str:
    """A status does not say how long the running work will last, on which the room under a limit depends."""
    if status.power and status.power.limited_from:
        return f" A PowerLimit from {status.power.limited_from} may hold it longer, or bring it forward."
    return " It may still wait for power.capWatts." if status.power and status.power.holds_work else ""


def _told(found: Preview, name: str, spec: ShapingSpec, lineage: Lineage, *, is_refused: bool) -> Forecast:
    decided = found.decided
    reason = Reason(decided.reason[0]).title
    cluster = spec.multi_kueue.cluster if spec.multi_kueue else None
    is_guessed = np.isnan(lineage.timing.expected_s) and reason != Reason.DUE.title and not is_refused
    doubts = _TYPICAL_LENGTH if is_guessed else ""
    if not decided.held[0]:
        explanation = Explanation(False, reason, _WHY_NOT[reason] + doubts, name, cluster=cluster)
        return Forecast(explanation, emitted_grams=found.grams_now)
    if _is_under_quota(spec):
        doubts += _REFUSED if is_refused else _UNDER_QUOTA
    hold = Hold.until(reason, name, planned_s=decided.planned_start_s[0], latest_s=decided.latest_start_s[0])
    explanation = Explanation(
        True, reason, hold.why + doubts, name, hold.planned_start or None, hold.latest_start, cluster
    )
    if reason != Reason.CLEANER_HOUR.title:
        return Forecast(explanation, emitted_grams=found.grams_now)
    saved_grams = found.grams_now - found.grams_as_planned
    return Forecast(explanation, saved_grams, 100 * saved_grams / max(found.grams_now, 1e-9), found.grams_as_planned)
