# Holds the Workloads of a Kueue ClusterQueue instead of writing ResourceQuotas.
apiVersion: kueue.x-k8s.io/v1beta2
kind: ResourceFlavor
metadata: {name: default}
---
apiVersion: kueue.x-k8s.io/v1beta2
kind: ClusterQueue
metadata: {name: batch}
spec:
  namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  resourceGroups:
    - coveredResources: [cpu, memory]
      flavors:
        - name: default
          resources:
            - {name: cpu, nominalQuota: 200}
            - {name: memory, nominalQuota: 800Gi}
---
apiVersion: kueue.x-k8s.io/v1beta2
kind: LocalQueue
metadata: {name: main, namespace: batch}
spec: {clusterQueue: batch}
---
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata: {name: batch}
spec:
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  kueue: {clusterQueues: [batch]}
  carbon: {neso: {}}
