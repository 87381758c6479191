# Two clusters at one site, planned together so that their daily peaks stay within its power contract.
apiVersion: cics.dev/v1alpha1
kind: Campus
metadata: {name: frankfurt}
spec:
  selector: {matchLabels: {site: frankfurt}}
  contractWatts: 250000
  timeZone: Europe/Berlin
  rollout: {canary: hall-b, soak: 10m}
---
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata:
  name: hall-a
  labels: {site: frankfurt}
spec:
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  carbon:
    energyCharts: {country: de}
  timeZone: Europe/Berlin
---
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata:
  name: hall-b
  labels: {site: frankfurt}
spec:
  cluster:
    kubeconfigSecret: {name: hall-b, key: kubeconfig}
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  carbon:
    energyCharts: {country: de}
  timeZone: Europe/Berlin
