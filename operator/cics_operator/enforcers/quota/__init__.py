"""Holds work with a ResourceQuota in each namespace, which rejects pods."""
