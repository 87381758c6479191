"""Settings of the process's heap that suit an operator, whose memory is mostly long-lived records of pods."""

import ctypes
import gc
import platform

# A pass makes a few objects for each pod, and no cycles. At Python 3.11's default of 700, those set off a search of
# the whole heap in every pass, which takes a fifth of its time.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_M_ARENA_MAX = -8
"""The parameter of that name in glibc's `malloc.h`."""


def tune_heap() -> None:
    """Collects garbage less often, and has all threads allocate from one arena."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if platform.libc_ver()[0] == "glibc":
        # Passes run in a pool of threads. With an arena each, every thread would keep the memory of its largest pass.
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
