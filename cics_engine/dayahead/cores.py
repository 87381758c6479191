"""Spreads campuses, which share no constraint, over the machine's cores."""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

# Starting a process takes about as long as planning this many clusters from files.
CLUSTERS_PER_WORKER = 25
_MOST_TASKS_AT_ONCE = 4


def workers_for(clusters: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores, clusters // CLUSTERS_PER_WORKER))


def on_cores(function: Callable[[Task], Result], tasks: Sequence[Task], workers: int) -> Iterator[Result]:
    """The results in the order of the tasks. A task should name its data rather than carry it, to keep memory flat."""
    workers = min(workers, len(tasks))
    if workers <= 1:
        yield from map(function, tasks)
        return
    # A forked child would inherit the solver's thread pool without its threads.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        yield from pool.map(function, tasks, chunksize=max(1, min(_MOST_TASKS_AT_ONCE, len(tasks) // (4 * workers))))
    finally:
        pool.shutdown(cancel_futures=True)
