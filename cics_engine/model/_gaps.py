"""How long a reading of the cluster stands."""

LONGEST_GAP_S = 65 * 60
"""A reading stands until the next. After a longer silence (an outage, a clock jump) the time between stays unknown."""
