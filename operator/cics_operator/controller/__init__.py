"""The controllers that the leader runs: one for each ClusterShaping and each Campus."""
