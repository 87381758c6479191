"""The Kubernetes operator and the `cics` command."""
