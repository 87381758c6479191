"""Holds pods behind a scheduling gate, which an admission policy gives them as they are created."""
