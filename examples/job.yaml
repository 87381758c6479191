# An ordinary Job. It may wait because the ClusterShaping selects its namespace.
apiVersion: batch/v1
kind: Job
metadata: {name: train, namespace: batch}
spec:
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: work
          image: busybox:1.37
          command: [sleep, "60"]
          resources:
            requests: {cpu: "2"}
