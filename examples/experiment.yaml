# Shapes half of the days, drawn at random, so that `cics report` can measure the effect.
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata: {name: batch}
spec:
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  carbon: {neso: {}}
  experiment: {shapedShare: 0.5}
