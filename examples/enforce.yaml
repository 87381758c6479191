# Holds back pods of one PriorityClass, for at most 12 hours, by Great Britain's public forecast.
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata: {name: batch}
spec:
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
    priorityClasses: [batch-low]
  carbon: {neso: {}}
  timeZone: Europe/London
  slo: {maxDelay: 12h}
