"""When a job counts as held."""

NOTICED_WAIT_S = 15 * 60.0
"""A job is held if shaping makes it wait longer than this. Less is lost in the usual wait for a node or an image."""
