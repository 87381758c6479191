"""The cluster that a ClusterShaping shapes, the operator's own or a remote one, and the limits that it has there."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime

from cics_engine.model.snapshot import Cause
from cics_engine.spec.fields import SecretKey
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.credentials import remote_credentials
from cics_operator.cluster.fields import brief
from cics_operator.cluster.mirror import Change
from cics_operator.cluster.resources import Shaping
from cics_operator.cluster.view import ClusterView
from cics_operator.controller.context import Context
from cics_operator.controller.informing import Informer
from cics_operator.controller.pacing import Line, cancel
from cics_operator.controller.refusals import Refusals, failing_namespaces
from cics_operator.enforcers import lifting, registry
from cics_operator.enforcers.interface import Holder, Observer
from cics_operator.enforcers.limits import EXPIRES, REMOTE, Limits, Orders
from cics_operator.enforcers.writing import Enforced
from cics_operator.reporting.result import Convergence

logger = logging.getLogger(__name__)

_SECRET_EVERY_S, _LIFT_S = 20.0, 30.0
_TENANTS_NAMED = 10
# For admission to take up a new enforcer's limits, before those of the former one go.
_HANDOVER_S = 3.0


class TargetCluster:
    def __init__(self, context: Context, shaping: str, changed: Callable[[Change], None]) -> None:
        self._context, self._shaping, self._changed = context, shaping, changed
        self._secret: SecretKey | None = None
        self._kubeconfig, self._server, self._read_at, self._lifted = b"", "", 0.0, False
        self._watching: asyncio.Task[None] | None = None
        self._informer = Informer()
        self._pending_since: dict[str, float] = {}
        self._chosen: tuple[type, float] | None = None
        """The kind of observer in use, and since when."""
        self._lift_error = ""
        self._failing: set[str] = set()
        self.refusals = Refusals()
        self.view: ClusterView | None = None
        self.errors: list[ApiError] = []
        """Of the latest writes."""
        self.convergence = Convergence()

    async def follow(self, spec: ShapingSpec) -> ClusterView:
        """The view for this spec. Moving to another cluster first lifts the limits in the one left behind."""
        if spec.cluster is None:
            if self.view is not self._context.view:
                await self._switch(self._context.view)
            return self._context.view
        secret, view = spec.cluster.kubeconfig_secret, self.view
        if view and secret == self._secret and time.monotonic() - self._read_at < _SECRET_EVERY_S:
            return view
        source, kubeconfig = await self._context.inputs.kubeconfig(secret)
        if view is None or kubeconfig != self._kubeconfig:
            credentials = await asyncio.to_thread(remote_credentials, source, kubeconfig)
            view = ClusterView(Api(credentials).fenced(self._context.is_leader), registry.KINDS)
            await self._switch(view, kubeconfig, credentials.server)
        self._secret, self._read_at = secret, time.monotonic()
        return view

    async def enforce(
        self, view: ClusterView, shaping: Shaping, chosen: Observer, limits: Limits, orders: Orders, now: datetime
    ) -> None:
        """Has the chosen enforcer impose the limits. The others impose none, and only see out what they hold."""
        self._lifted = self._lifted and not limits.tenants
        await self._informer.stop()
        if self._chosen is None or self._chosen[0] is not type(chosen):
            self._chosen = type(chosen), time.monotonic()
        done, slow, orders = Enforced(), self._pending_since, orders.starting_last(self._failing)
        if isinstance(chosen, Holder):
            done = await chosen.enforce(view, shaping, limits, orders, now, slow)
        handover_s = view.api.timeouts.uptake_s if done.pending else _HANDOVER_S
        is_taking_over = bool(limits.tenants) and time.monotonic() - self._chosen[1] < handover_s
        for holder in registry.others_than(chosen):
            if is_taking_over and self._is_former_enforcer(holder, view):
                done.pending["the former enforcer"] = None
            else:
                done += await holder.enforce(view, shaping, replace(limits, tenants={}), orders, now, slow)
        # A remote cluster is another API server, and one that is slow must not silence the rest.
        self._informer.start(done.deferred, self._context.turns.for_informing if view is self._context.view else Line())
        self.refusals.note(done.unreleased.values())
        self._failing = failing_namespaces(done.unreleased, self._failing)
        self.errors, self.convergence = done.errors, self._convergence(done, view.api.timeouts.uptake_s)

    def _is_former_enforcer(self, holder: Holder, view: ClusterView) -> bool:
        """Whether it still has limits of ours. If those went first, work would slip in between the two enforcers."""
        return holder in registry.ENFORCERS and any(name == self._shaping for name, _ in holder.imposed(view.inventory))

    def _convergence(self, done: Enforced, uptake_s: float) -> Convergence:
        now, unreleased = time.monotonic(), list(done.unreleased.values())
        pending = dict.fromkeys(each.tenant for each in unreleased) | done.pending
        self._pending_since = {tenant: self._pending_since.get(tenant, now) for tenant in pending}
        refused = {finding.tenant for finding in self.refusals.findings}
        stuck = [tenant for tenant, since in self._pending_since.items() if now - since > uptake_s or tenant in refused]
        failure = done.no_effect or (done.stall if stuck else None)
        if stuck and done.errors:
            more = f" and {len(stuck) - _TENANTS_NAMED} more" if len(stuck) > _TENANTS_NAMED else ""
            names = ", ".join(stuck[:_TENANTS_NAMED]) + more
            failure = Cause("WriteFailed", f"The limits or holds of {names} cannot be written: {done.errors[0]}")
        return Convergence(
            pending=len(pending),
            failure=failure,
            in_force=done.pending if failure or done.errors else {},
            unreleased=unreleased,
            no_effect=done.no_effect,
        )

    async def lift(self) -> None:
        """Lifts all our limits, unless they are known to be gone. Those that are out of reach will expire."""
        await self._informer.stop()
        # Another tool may have put one back, as GitOps does with a check that a queue's owner lists.
        if self._lifted and not self._standing():
            return

        def is_ours(name: str, marks: Mapping[str, str]) -> bool:
            # With no usable spec since the start, an earlier process may still have left limits in our own cluster.
            return name == self._shaping and (self.view is not None or REMOTE not in marks)

        try:
            async with asyncio.timeout(_LIFT_S):
                errors = (await lifting.lift((self.view or self._context).api, is_ours, self._context.clock)).errors
        except TimeoutError:
            errors = [ApiError(0, "no answer")]
        if errors:
            logger.warning("Cannot lift the limits of %s: %s", self._shaping, errors[0])
        self._lifted, self._lift_error = not errors, brief(str(errors[0])) if errors else ""

    def with_standing_limits(self, cause: Cause) -> Cause:
        """The cause, and until when any limit stands that could not be lifted."""
        until = max(self._standing(), default=None) if not self._lifted else None
        standing = f"The last limits cannot be lifted. They stand until {until}, when the release job tries to."
        if not until and self._lift_error:
            return Cause(cause.reason, f"{cause.message}. Held work may remain: {self._lift_error}")
        return Cause(cause.reason, f"{cause.message}. {standing}") if until else cause

    def _standing(self) -> list[str]:
        """The expiry of each limit of ours that the view shows."""
        imposed = registry.imposed(self.view.inventory) if self.view else ()
        return [marks.get(EXPIRES, "") for name, marks in imposed if name == self._shaping]

    async def close(self) -> None:
        await self._informer.close()
        view, watching, self.view, self._watching = self.view, self._watching, None, None
        if view:
            view.listeners.discard(self._changed)
        if view and watching:
            await cancel([watching])
            await view.api.close()

    async def _switch(self, view: ClusterView, kubeconfig: bytes = b"", server: str = "") -> None:
        # A rotated token must not let a whole backlog in.
        if self.view and server != self._server:
            await self.lift()
        await self.close()
        self.view, self._kubeconfig, self._server, self._secret, self._lifted = view, kubeconfig, server, None, False
        self._watching = asyncio.create_task(view.run()) if kubeconfig else None
        view.listeners.add(self._changed)
