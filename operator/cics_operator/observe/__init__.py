"""From a cluster's objects to a snapshot. Pure."""
