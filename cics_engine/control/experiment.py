"""Which days the controlled experiment leaves alone."""

import hashlib
from datetime import date

from cics_engine.spec.shaping import Experiment


def is_shaped_day(experiment: Experiment, day: date) -> bool:
    """Drawn from the seed and the date alone, so that restarts and replicas agree without storing the draw."""
    digest = hashlib.sha256(f"{experiment.seed}/{day}".encode()).digest()
    return int.from_bytes(digest[:8]) / 2**64 < experiment.shaped_share
