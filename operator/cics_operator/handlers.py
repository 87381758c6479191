"""The operator's kopf handlers. kopf runs the process, and each event leads to `ShapingController.reconcile`.

There are no timers or daemons, which would add finalizers that outlive a removed operator, and no change handlers,
which would store their progress on the user's object. Each controller keeps its own tick instead.
"""

import asyncio
import itertools
import logging
import signal
from dataclasses import replace
from typing import Any

import kopf

from cics_operator.cluster.credentials import own_credentials
from cics_operator.cluster.resources import GROUP, VERSION
from cics_operator.manager import Manager

logger = logging.getLogger(__name__)
registry = kopf.OperatorRegistry()
_RETRY_S = 2.0


@kopf.on.startup(registry=registry)
async def start(*, settings: kopf.OperatorSettings, memo: kopf.Memo, **_: Any) -> None:
    settings.posting.enabled = False
    settings.watching.server_timeout, settings.watching.client_timeout = 40, 50
    settings.watching.connect_timeout = settings.networking.connect_timeout = 5
    settings.networking.request_timeout = 30
    # By default kopf gives up after a minute's outage of the API server, and soon after kills the process.
    settings.networking.error_backoffs = itertools.repeat(_RETRY_S)
    settings.process.ultimate_exiting_timeout = None
    # Without this kopf needs to watch every CRD. Ours are installed before the operator.
    settings.scanning.disabled = True
    memo.manager.start()


@kopf.on.login(registry=registry, retries=1)
def log_in(**arguments: Any) -> kopf.ConnectionInfo | None:
    """Logs in as the Kubernetes client does, and through the proxy that kopf would ignore."""
    found = kopf.login_via_client(**arguments)
    return found and replace(found, proxy_url=own_credentials().proxy)


@kopf.on.event(GROUP, VERSION, "clustershapings", id="clustershapings", registry=registry)
@kopf.on.event(GROUP, VERSION, "campuses", id="campuses", registry=registry)
@kopf.on.event(GROUP, VERSION, "powerlimits", id="powerlimits", registry=registry)
async def changed(*, event: kopf.RawEvent, meta: kopf.Meta, memo: kopf.Memo, **_: Any) -> None:
    """Has the manager take up a changed resource. Our own status writes come back as events too, and are ignored."""
    gist = meta.get("generation"), meta.get("labels"), meta.get("annotations")
    if memo.get("gist") != gist or event["type"] == "DELETED":
        memo.gist = gist
        memo.manager.resync()


@kopf.on.cleanup(registry=registry)
async def stop(*, memo: kopf.Memo, **_: Any) -> None:
    await memo.manager.stop()


async def run(manager: Manager) -> None:
    """Runs kopf until SIGTERM or SIGINT, or until the manager fails."""
    while not manager.finished.is_set():
        try:
            await kopf.operator(
                registry=registry,
                memo=kopf.Memo(manager=manager),
                standalone=True,
                clusterwide=True,
                stop_flag=manager.finished,
                # Its default asks for the user's name, and the image's user id has none.
                identity=manager.identity,  # type: ignore[arg-type]
            )
            return
        except Exception as error:
            # A new process would have to list the whole cluster again.
            logger.warning("Starting kopf again, after it gave up on a watch: %r", error)
            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, manager.finished.set)
            await asyncio.sleep(_RETRY_S)
