"""The bins into which the lengths of work fall."""

import numpy as np

EDGES = np.array([0, 1 / 12, 1 / 3, 1, 2, 3.5, 5.5, 8, 11, 14.5, 19, 25, 36])
"""Where each begins, in hours. Work in the last is taken never to end."""
ENDS = np.append(EDGES[1:], np.inf)
