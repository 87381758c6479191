# Observes the labelled namespaces by Germany's public forecast, which needs no account.
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata: {name: batch}
spec:
  mode: Observe
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  carbon:
    energyCharts: {country: de}
  timeZone: Europe/Berlin
