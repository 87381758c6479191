"""kopf's part: watching our resources and saying when one has changed.

Only event handlers are used. Timers and daemons would add finalizers, which outlive a removed operator, and change
handlers would store their progress on the user's object.
"""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import kopf

from cics_operator.cluster.credentials import own_credentials
from cics_operator.cluster.resources import GROUP, VERSION

logger = logging.getLogger(__name__)

_RESTART_S = 2.0


@contextmanager
def watching(changed: Callable[[], object]) -> Iterator[None]:
    """Calls `changed` from another thread. kopf gets a loop of its own, as it cancels every task in one on exit."""
    # The main thread handles signals, so kopf's warning at every start that it does not would only alarm.
    logging.getLogger("kopf._core.reactor.running").addFilter(lambda record: "OS signals" not in str(record.msg))
    stop = threading.Event()
    threading.Thread(target=_keep_running, args=(changed, stop), name="kopf", daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def _keep_running(changed: Callable[[], object], stop: threading.Event) -> None:
    """kopf gives up on a watch that keeps failing, which an outage of the API server is enough to cause."""
    while not stop.is_set():
        try:
            asyncio.run(_operate(changed, stop))
        except Exception as error:
            logger.warning("Restarting the watch of our resources: %r", error)
        stop.wait(_RESTART_S)


async def _operate(changed: Callable[[], object], stop: threading.Event) -> None:
    registry, settings = kopf.OperatorRegistry(), kopf.OperatorSettings()
    settings.posting.enabled = False
    settings.watching.server_timeout, settings.watching.client_timeout = 40, 50
    settings.watching.connect_timeout = settings.networking.connect_timeout = 5
    settings.networking.request_timeout = 30
    # Without this kopf needs to watch every CRD. Ours are installed before the operator.
    settings.scanning.disabled = True
    seen: dict[str, object] = {}

    async def on_event(*, event: kopf.RawEvent, meta: kopf.Meta, **_: Any) -> None:
        # Our own status writes come back as events too.
        gist = meta.get("generation"), meta.get("labels"), meta.get("annotations")
        if seen.pop(meta["uid"], None) != gist or event["type"] == "DELETED":
            changed()
        if event["type"] != "DELETED":
            seen[meta["uid"]] = gist

    def log_in(**arguments: Any) -> kopf.ConnectionInfo | None:
        # kopf would ignore the kubeconfig's proxy and the environment's alike.
        found = kopf.login_via_client(**arguments)
        return found and replace(found, proxy_url=own_credentials().proxy)

    kopf.on.login(registry=registry, retries=1)(log_in)
    for plural in ("clustershapings", "campuses"):
        kopf.on.event(GROUP, VERSION, plural, id=plural, registry=registry)(on_event)

    stopped: asyncio.Future[None] = asyncio.get_running_loop().create_future()
    operator = asyncio.create_task(
        kopf.operator(
            registry=registry,
            settings=settings,
            standalone=True,
            clusterwide=True,
            stop_flag=stopped,
            # Its default asks for the user's name, and the image's user id has none.
            identity=socket.gethostname(),  # type: ignore[arg-type]
        )
    )
    # Given the thread's event itself, kopf would block a pool thread on it, and a restart would wait for that.
    while not (stop.is_set() or operator.done()):
        await asyncio.wait([operator], timeout=1)
    stopped.cancel() if operator.done() else stopped.set_result(None)
    await operator
