# Applied on the hub, this shapes another cluster. docs/fleets.md shows how to make the kubeconfig.
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata: {name: paris}
spec:
  mode: Observe
  cluster:
    kubeconfigSecret: {name: paris, key: kubeconfig}
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  carbon:
    energyCharts: {country: fr}
  timeZone: Europe/Paris
