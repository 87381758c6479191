# Lifts every limit while a pipeline is late, and lets held work in beyond a backlog of 200 cores.
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata: {name: batch}
spec:
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  carbon: {neso: {regionId: 13}}
  slo:
    maxDelay: 8h
    maxBacklog: "200"
    guards:
      - name: warehouse-stale
        query: time() - max(warehouse_last_load_timestamp_seconds) > 43200
        prometheus: {url: "http://prometheus.monitoring:9090"}
