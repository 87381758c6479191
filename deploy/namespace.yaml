# Generated from charts/cics by `make generate`. Do not edit.
---
apiVersion: v1
kind: Namespace
metadata:
  name: cics-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
