"""`cics init`: from what a cluster shows to the manifests that fit it."""
