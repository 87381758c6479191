"""What users write: the ClusterShaping and Campus specs, from which the CRDs are generated."""
