# Shapes GPUs by Electricity Maps' forecast. Research gets twice the share of any other namespace.
#   kubectl -n cics-system create secret generic electricity-maps --from-literal=token=...
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata: {name: training}
spec:
  resource: nvidia.com/gpu
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  carbon:
    electricityMaps:
      zone: US-CAL-CISO
      tokenSecret: {name: electricity-maps, key: token}
  timeZone: America/Los_Angeles
  power: {idleWattsPerUnit: 70, busyWattsPerUnit: 650}
  weights: {research: 2}
