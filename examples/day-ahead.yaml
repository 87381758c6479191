# The paper's method. It needs 14 days of history, read here from Prometheus.
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata: {name: batch}
spec:
  strategy: DayAhead
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  carbon:
    energyCharts: {country: de}
  history:
    prometheus: {url: "http://prometheus.monitoring:9090"}
  timeZone: Europe/Berlin
  capacity: "400"
  power: {capWatts: 2600}
  curve: {floor: 0.1, maxStep: "80"}
  slo: {violationProbability: 0.03, pauseFor: 168h}
