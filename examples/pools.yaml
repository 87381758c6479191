# One cluster with three of Karpenter's NodePools, each shaped by itself and all under one power contract.
# Capacities come from the NodePools' limits, and the GPUs' watts from their models, also while a pool has no node.
apiVersion: cics.dev/v1alpha1
kind: Campus
metadata: {name: cluster}
spec:
  selector: {matchLabels: {contract: cluster}}
  contractWatts: 6000
  timeZone: Europe/Berlin
---
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata:
  name: general
  labels: {contract: cluster}
spec:
  nodeSelector: {matchLabels: {karpenter.sh/nodepool: general}}
  headroom: 0.1
  enforcement: SchedulingGate
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  carbon:
    energyCharts: {country: de}
  timeZone: Europe/Berlin
---
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata:
  name: a100
  labels: {contract: cluster}
spec:
  nodeSelector: {matchLabels: {karpenter.sh/nodepool: a100}}
  resource: nvidia.com/gpu
  equivalents: {nvidia.com/mig-1g.10gb: 0.143}
  power: {capWatts: 3700}
  enforcement: SchedulingGate
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  carbon:
    energyCharts: {country: de}
  timeZone: Europe/Berlin
---
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata:
  name: l4
  labels: {contract: cluster}
spec:
  nodeSelector: {matchLabels: {karpenter.sh/nodepool: l4}}
  resource: nvidia.com/gpu
  power: {capWatts: 340}
  enforcement: SchedulingGate
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  carbon:
    energyCharts: {country: de}
  timeZone: Europe/Berlin
