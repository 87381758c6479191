"""The Kubernetes operator and the `cics` command.

The folder above it, `operator/`, has no `__init__.py`, since that would shadow Python's own module of the name.
"""
