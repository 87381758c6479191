# A namespace that the other examples select, and a Job that may wait.
apiVersion: v1
kind: Namespace
metadata:
  name: batch
  labels: {cics.dev/flexible: "true"}
---
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata: {name: batch-low}
value: -10
preemptionPolicy: Never
description: Work that may wait for a cleaner hour.
---
# Under a CPU quota, Kubernetes refuses a container that requests no CPU. This gives it a request.
apiVersion: v1
kind: LimitRange
metadata: {name: default-requests, namespace: batch}
spec:
  limits:
    - type: Container
      defaultRequest: {cpu: 100m}
---
apiVersion: batch/v1
kind: Job
metadata: {name: nightly-report, namespace: batch}
spec:
  parallelism: 4
  completions: 4
  template:
    spec:
      priorityClassName: batch-low
      restartPolicy: Never
      containers:
        - name: work
          image: busybox:1.37
          command: [sleep, "60"]
          resources:
            requests: {cpu: "1"}
