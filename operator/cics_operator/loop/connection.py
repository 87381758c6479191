"""The cluster that a ClusterShaping shapes: the operator's own, or a remote one."""

import asyncio
import logging
from collections.abc import Callable

from cics_engine.spec.fields import SecretKey
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.apply.release import release
from cics_operator.cluster.api import Api
from cics_operator.cluster.credentials import remote_credentials
from cics_operator.cluster.inventory import ClusterView
from cics_operator.loop.context import Context, cancel

logger = logging.getLogger(__name__)

_SECRET_EVERY_S = 20.0
_FAREWELL_S = 30.0


class Connection:
    def __init__(self, context: Context, shaping: str, changed: Callable[[], None]) -> None:
        self._context, self._shaping, self._changed = context, shaping, changed
        self._secret: SecretKey | None = None
        self._kubeconfig = b""
        self._server = ""
        self._read_at = 0.0
        self._watching: asyncio.Task[None] | None = None
        self.view: ClusterView | None = None

    async def follow(self, spec: ShapingSpec) -> ClusterView:
        """The view for this spec. Moving to another cluster first lifts the limits in the one left behind."""
        if spec.cluster is None:
            if self.view is not self._context.view:
                await self.lift()
                await self._switch(self._context.view, None, b"", "")
            return self._context.view

        secret, now = spec.cluster.kubeconfig_secret, asyncio.get_running_loop().time()
        if self.view and secret == self._secret and now - self._read_at < _SECRET_EVERY_S:
            return self.view
        source, kubeconfig = await self._context.inputs.kubeconfig(secret)
        view = self.view
        if view is None or kubeconfig != self._kubeconfig:
            credentials = await asyncio.to_thread(remote_credentials, source, kubeconfig)
            # A rotated token must not let a whole backlog in.
            if credentials.server != self._server:
                await self.lift()
            view = ClusterView(Api(credentials).fenced(self._context.is_leader))
            await self._switch(view, asyncio.create_task(view.run()), kubeconfig, credentials.server)
        self._secret, self._read_at = secret, now
        return view

    async def lift(self) -> bool:
        """Whether all our limits are known to be gone. Those that are out of reach will expire."""
        if self.view is None:
            return True
        try:
            async with asyncio.timeout(_FAREWELL_S):
                errors = [str(e) for e in (await release(self.view.api, lambda name, _: name == self._shaping)).errors]
        except TimeoutError:
            errors = ["no answer"]
        if errors:
            logger.warning("Cannot lift the limits of %s: %s", self._shaping, errors[0])
        return not errors

    async def close(self) -> None:
        await self._switch(None, None, b"", "")

    async def _switch(
        self, view: ClusterView | None, watching: asyncio.Task[None] | None, kubeconfig: bytes, server: str
    ) -> None:
        old, old_watching = self.view, self._watching
        self.view, self._watching, self._kubeconfig, self._server, self._secret = (
            view,
            watching,
            kubeconfig,
            server,
            None,
        )
        if view:
            view.listeners.add(self._changed)
        if old:
            old.listeners.discard(self._changed)
        if old and old_watching:
            await cancel([old_watching])
            await old.api.close()
