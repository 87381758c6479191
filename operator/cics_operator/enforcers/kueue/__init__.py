"""Holds Kueue's Workloads: an AdmissionCheck stops their admission, and deactivating them frees their quota."""
