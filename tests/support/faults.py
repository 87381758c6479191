"""The faults of a simulated month. Each takes the Month, lets an hour begin under the fault, and ends the fault."""

import asyncio
import os
import signal
import time
from contextlib import suppress
from datetime import timedelta

from cics_operator.cluster.api import Api
from cics_operator.cluster.credentials import remote_credentials
from cics_operator.enforcers.lifting import expired_at, lift
from tests.support.fault_proxy import LoseReply, Refuse
from tests.support.kube import eventually
from tests.support.providers import Answer

_PARTS = ("state", "ledger", "sources", "delays")


def _endure(month):
    month.tick()
    month.start_inflexible_pod()
    time.sleep(month.random.uniform(0.4, 1.2))


def killed_in_a_pass(month):
    rig = month.rig
    rig.kill_at_write(month.random.randint(1, 12))
    month.tick()
    # A pass with fewer writes is killed after its end.
    with suppress(AssertionError):
        eventually(lambda: not rig.operator.running, 2)
    rig.proxy.fault = None
    month.start_inflexible_pod()
    rig.restart()


def dead_until_released(month):
    async def release():
        async with Api(remote_credentials("kubeconfig", month.rig.release_kubeconfig.read_bytes())) as api:
            return await lift(api, expired_at(month.rig.clock()), month.rig.clock)

    month.rig.operator.stop()
    month.tick()
    assert not asyncio.run(release()).errors
    month.tally.left_behind += month.left_behind()
    month.jobs.admit()
    month.rig.restart()


def restarted(month):
    month.rig.operator.stop(grace_seconds=30)
    month.tick()
    month.rig.operator.start()


def frozen(month):
    os.kill(month.rig.operator.pid, signal.SIGSTOP)
    _endure(month)
    os.kill(month.rig.operator.pid, signal.SIGCONT)


def api_server_down(month):
    month.rig.plane.stop_api_server()
    month.tick()
    month.rig.plane.start_api_server()


def api_server_unreachable(month):
    month.rig.proxy.fault = lambda _: Refuse(0)
    month.rig.proxy.end_watches()
    _endure(month)
    month.rig.proxy.fault = None


def silent_watches(month):
    month.rig.proxy.silence_watches()
    _endure(month)
    # The limits are right for what the operator has seen, so only its seeing the pods shows that it has recovered.
    calls = len(month.rig.proxy.calls)
    eventually(lambda: any(call.is_watch and call.resource == "pods" for call in month.rig.proxy.calls[calls:]))


def expired_watches(month):
    month.rig.proxy.silence_watches()
    _endure(month)
    month.rig.proxy.end_watches(410)


def _refusing(name, *faults):
    def refusing(month):
        month.rig.proxy.fault = lambda _: month.random.random() < 0.6 and month.random.choice(faults)
        _endure(month)
        month.rig.proxy.fault = None

    refusing.__name__ = name
    return refusing


def controller_manager_down(month):
    month.rig.plane.stop_controller_manager()
    _endure(month)
    month.rig.plane.start_controller_manager()


def clock_jump(month):
    rig = month.rig
    wrong = month.now + month.random.choice((-1, 1)) * timedelta(hours=month.random.choice((2, 30, 24 * 400)))
    rig.clock.set(wrong)
    time.sleep(month.random.uniform(0.5, 1.5))
    month.tick()


def _damage(month):
    shaping, part = month.random.choice(list(month.teams)), month.random.choice(_PARTS)
    packed, version = month.random.randbytes(100), month.random.choice("12")
    month.rig.overwrite_stored(shaping, packed, part=part, version=version)
    return shaping, part, (version, packed)


def _expect_set_aside(month, damage):
    eventually(lambda: damage in month.rig.set_aside(), 90)


def state_damaged_while_running(month):
    *_, damage = _damage(month)
    month.tick()
    _expect_set_aside(month, damage)


def state_damaged_while_dead(month):
    month.rig.operator.stop()
    shaping, part, damage = _damage(month)
    month.tick()
    # The history file ends where the month begins, so DayAhead may have to learn for two weeks again.
    if (shaping, part) == (month.day_ahead, "state"):
        month.excuse("InsufficientHistory", hours=15 * 24)
    month.rig.restart()
    _expect_set_aside(month, damage)


def terminating_namespace(month):
    team = month.add_team(month.random.choice(list(month.teams)))
    time.sleep(month.random.uniform(0, 0.5))
    month.kube.delete("Namespace", team)
    month.tick()


def limit_tampered_with(month):
    shaping = month.random.choice(list(month.teams))
    for team in month.enforcer.expiries(shaping):
        month.enforcer.tamper(shaping, team, month.random)
    month.tick()


def carbon_provider_down(month):
    month.providers.fault = Answer(500, {})
    _endure(month)
    month.providers.fault = None


FAULTS = {
    killed_in_a_pass: 4,
    dead_until_released: 1,
    restarted: 1,
    frozen: 3,
    api_server_down: 0.5,
    api_server_unreachable: 4,
    silent_watches: 1,
    expired_watches: 4,
    _refusing("replies_409", Refuse(409)): 4,
    _refusing("replies_429", Refuse(429, retry_after_s=1)): 4,
    _refusing("replies_5xx", Refuse(500), Refuse(503), Refuse(504)): 4,
    _refusing("replies_lost", LoseReply()): 4,
    controller_manager_down: 0.5,
    clock_jump: 4,
    state_damaged_while_running: 3,
    state_damaged_while_dead: 1,
    terminating_namespace: 3,
    limit_tampered_with: 3,
    carbon_provider_down: 3,
}
"""With their weights. Those that take many real seconds are rarer."""
FORGETFUL = {state_damaged_while_dead}
REPLANNING = {state_damaged_while_dead, clock_jump}
"""After these, a day may rightly be planned again from newer history."""
DOUBTFUL = {killed_in_a_pass, dead_until_released, state_damaged_while_dead, clock_jump}
"""After one of these the operator cannot know all that a run has lost, and rightly takes it to be more."""
