"""Servers started for a test, which end with it."""

import random
import socket
import subprocess
import time
from pathlib import Path

_ports = random.SystemRandom()
_handed_out = set()


def free_port():
    """A loopback port below the ephemeral range, so no outgoing connection takes it while its server restarts."""
    while True:
        port = _ports.randrange(15000, 32000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _handed_out:
            _handed_out.add(port)
            return port


class Process:
    """A child that logs to a file, can be started again, and dies with this process even if that is killed."""

    def __init__(self, command, log, **options):
        self.command = [str(word) for word in command]
        self.log = Path(log)
        self._options = options
        self._child = self._watchdog = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    @property
    def pid(self):
        return self._child.pid

    @property
    def running(self):
        return self._child is not None and self._child.poll() is None

    def start(self):
        if self.running:
            return
        self.stop()
        with self.log.open("ab") as log:
            self._child = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True, **self._options
            )
        # The pipe closes when this process ends, however it ends. Unlike PR_SET_PDEATHSIG this also works on macOS.
        self._watchdog = subprocess.Popen(
            ["sh", "-c", 'read -r _; kill -9 "$0"', str(self.pid)], stdin=subprocess.PIPE, start_new_session=True
        )

    def stop(self, grace_seconds=0):
        """Kills it, after SIGTERM and a wait if a grace is given. Returns the exit code."""
        if self._child is None:
            return None
        if grace_seconds:
            self._child.terminate()
            deadline = time.monotonic() + grace_seconds
            while self.running and time.monotonic() < deadline:
                time.sleep(0.05)
        self._child.kill()
        self._watchdog.kill()
        self._watchdog.communicate()
        return self._child.wait()

    def wait_until(self, ready, seconds=120):
        """Waits for `ready()`, and fails with the end of the log as soon as the process has exited."""
        deadline = time.monotonic() + seconds
        while not ready():
            if not self.running or time.monotonic() > deadline:
                outcome = f"was not ready in {seconds} s" if self.running else "exited"
                raise RuntimeError(f"{Path(self.command[0]).name} {outcome}:\n{self.output()[-4000:]}")
            time.sleep(0.1)

    def output(self):
        return self.log.read_text(errors="replace")
