"""The line for passes, and a Lease that waits in no line."""

import asyncio
from functools import partial

from cics_operator.clock import system_clock
from cics_operator.cluster.api import Api
from cics_operator.cluster.credentials import remote_credentials
from cics_operator.cluster.lease import Lease
from cics_operator.controller.informing import Informer
from cics_operator.controller.pacing import Line, Pace, Turns, cancel
from tests.support.kube import eventually, unique


def test_an_awaited_pass_goes_ahead_of_the_line_and_hung_ones_block_nobody():
    async def scenario():
        turns, order, may_end = Turns(), [], asyncio.Event()
        has_begun = asyncio.Event()
        paces = [Pace(turns) for _ in range(5)]

        async def make_pass(number):
            async with paces[number].turn():
                order.append(number)
                has_begun.set()
                await (asyncio.Event() if number < 2 else may_end).wait()

        passes = [asyncio.create_task(make_pass(number)) for number in range(5)]
        await has_begun.wait()
        paces[4].at_once()
        may_end.set()
        await asyncio.wait(passes[2:])
        await cancel(passes)
        return order

    assert asyncio.run(scenario()) == [0, 1, 4, 2, 3]


def test_a_pass_replaces_the_writes_that_inform_and_keeps_their_place_in_the_line():
    async def scenario():
        line, written, has_begun, may_end, is_done = Line(), [], asyncio.Event(), asyncio.Event(), asyncio.Event()
        informers = [Informer() for _ in range(4)]

        async def write(name):
            written.append(name)
            has_begun.set()
            await may_end.wait()
            if len(written) == len(informers):
                is_done.set()

        for informer, name in zip(informers, ("first", "second", "stale", "last"), strict=True):
            informer.start([partial(write, name)], line)
        await has_begun.wait()
        await informers[2].stop()
        informers[2].start([partial(write, "fresh")], line)
        may_end.set()
        await is_done.wait()
        return written

    assert asyncio.run(scenario()) == ["first", "second", "fresh", "last"]


def test_the_lease_is_renewed_while_the_main_loop_does_not_run(control_plane, kube):
    namespace = kube.add_namespace(unique("cics"))

    def renewal():
        return kube.get("Lease", "cics", namespace)["spec"]["renewTime"]

    async def scenario():
        async with Api(remote_credentials("kubeconfig", control_plane.kubeconfig.read_bytes())) as api:
            lease, is_leading = Lease(api, namespace, "one", system_clock), asyncio.Event()
            running = asyncio.create_task(lease.run(is_leading.set))
            await is_leading.wait()
            first = renewal()
            eventually(lambda: renewal() != first)
            await cancel([running])
            await lease.give_up()

    asyncio.run(scenario())
    assert not kube.get("Lease", "cics", namespace)["spec"]["holderIdentity"]
