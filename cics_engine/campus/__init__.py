"""Clusters that share a power contract: their joint plan and its staged rollout."""
