"""Carbon-aware capacity planning with no Kubernetes, no network and no clock."""
