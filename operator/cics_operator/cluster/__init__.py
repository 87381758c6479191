"""Talking to a Kubernetes API server, and the few facts kept of each object."""
