# Holds pods behind a scheduling gate. The chart needs schedulingGates.enabled=true.
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata:
  name: batch
spec:
  enforcement: SchedulingGate
  flexible:
    namespaceSelector:
      matchLabels: {cics.dev/flexible: "true"}
  carbon:
    energyCharts: {country: de}
  timeZone: Europe/Berlin
