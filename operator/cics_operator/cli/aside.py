"""Does one piece of a command's work on another core."""

import multiprocessing
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import TypeVar

Result = TypeVar("Result")


@contextmanager
def begun_aside(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Starts the work in a child process, and gives a function that waits for its result.

    If the child cannot start or fails, that function does the work itself, so any error is raised as usual.
    """
    try:
        receiver, sender = multiprocessing.Pipe(duplex=False)
        child = multiprocessing.get_context("fork").Process(target=_send, args=(work, sender), daemon=True)
        child.start()
    except (OSError, ValueError):
        yield work
        return
    sender.close()

    def result() -> Result:
        try:
            received: Result = receiver.recv()
        except EOFError:
            return work()
        return received

    try:
        yield result
    finally:
        child.kill()
        child.join()
        receiver.close()


def _send(work: Callable[[], object], sender: Connection) -> None:
    # The parent hears an interrupt too, and ends us.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(Exception):
        sender.send(work())
