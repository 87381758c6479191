"""Margins from past forecast errors (the paper's section III-B2)."""

import math

import numpy as np
from scipy.special import stdtrit

from cics_engine.model.arrays import Floats


def upper_error(errors: Floats, probability: float) -> Floats:
    """For each column, the error that the next day exceeds with this probability. Needs two days or more.

    The next of n + 1 errors passes the k-th smallest of the others with chance 1 - k / (n + 1). Where n is too small
    for any k, as it is below 33 days at 3%, Student's prediction bound reaches past the largest error seen.
    """
    count = len(errors)
    ordered = np.sort(errors, axis=0)
    rank = (count + 1) * (1 - probability)
    if rank < count:
        whole = int(rank)
        bound: Floats = ordered[whole - 1] + (rank - whole) * (ordered[whole] - ordered[whole - 1])
    else:
        spread = errors.std(axis=0, ddof=1) * math.sqrt(1 + 1 / count)
        bound = np.maximum(ordered[-1], errors.mean(axis=0) - stdtrit(count - 1, probability) * spread)
    return np.maximum(bound, 0.0)
