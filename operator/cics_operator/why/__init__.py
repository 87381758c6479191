"""Finds the answers of `cics why`, with no more rights than a team has in its own namespace."""
