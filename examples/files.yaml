# Carbon and history from files of your own:
#   kubectl -n cics-system create configmap inputs --from-file=forecast.csv --from-file=history.csv
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata: {name: batch}
spec:
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  carbon:
    configMap: {name: inputs, key: forecast.csv}
  history:
    configMap: {name: inputs, key: history.csv}
