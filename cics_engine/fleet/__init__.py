"""Chooses the cluster as well as the hour, for work that may run on any of several."""
