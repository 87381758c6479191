"""From a decision to ResourceQuotas and ClusterQueues, and back to none."""
