# Three steps that may wait for cleaner hours, and together lose at most slo.maxDelay. Submit it in a
# namespace that a ClusterShaping with enforcement: SchedulingGate selects.
apiVersion: argoproj.io/v1alpha1
kind: Workflow
metadata:
  generateName: report-
  annotations:
    cics.dev/expected-duration: 1h
spec:
  # Set no activeDeadlineSeconds here and no timeout on a step: both count the wait.
  entrypoint: report
  templates:
    - name: report
      steps:
        - [{name: extract, template: work}]
        - [{name: transform, template: work}]
        - [{name: load, template: work}]
    - name: work
      # This one counts only the time for which the step runs.
      activeDeadlineSeconds: 7200
      container:
        image: busybox:1.37
        command: [sleep, "1"]
        resources:
          requests: {cpu: "1"}
