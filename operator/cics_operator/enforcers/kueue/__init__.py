"""Holds work by lowering the quotas of Kueue's ClusterQueues."""
