# Generated from charts/cics by `make generate`. Do not edit.
---
# Generated from the operator's own copy by `make generate`. Do not edit.
apiVersion: policies.kyverno.io/v1
kind: MutatingPolicy
metadata:
  name: cics-gate
  labels: {cics.dev/gate-policy: "true", cics.dev/answers-probes: "true"}
spec:
  failurePolicy: Ignore
  reinvocationPolicy: Never
  matchConstraints:
    namespaceSelector:
      matchLabels: {cics.dev/gated: "true"}
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
      # The operator creates this one as a dry run, to see that the policy runs.
      - {apiGroups: [""], apiVersions: [v1], resources: [resourcequotas], resourceNames: [cics-probe.gate], operations: [CREATE]}
  matchConditions:
    # A pod that names its node may not have a gate, and one that restarts for ever is a service.
    - name: batch-work
      expression: >-
        object.kind == 'ResourceQuota' ? object.metadata.?name.orValue('') == 'cics-probe.gate'
        : object.spec.?nodeName.orValue('') == '' && object.spec.?restartPolicy.orValue('Always') != 'Always'
  variables:
    - {name: labels, expression: "object.metadata.?labels.orValue({})"}
    - {name: annotations, expression: "object.metadata.?annotations.orValue({})"}
    - {name: marks, expression: "variables.labels.map(key, key) + variables.annotations.map(key, key)"}
    - {name: claims, expression: "namespaceObject.metadata.?annotations.orValue({})"}
    - {name: owners, expression: "object.metadata.?ownerReferences.orValue([])"}
    - name: controllers
      expression: >-
        variables.owners.filter(owner, owner.?controller.orValue(false))
        .map(owner, owner.kind + '.' + owner.apiVersion.split('/')[0])
    - {name: limits, expression: "object.spec.containers.map(container, container.?resources.?limits.orValue({}))"}
    # Only the operator can read what a ResourceClaim asks for.
    - name: claimsDevices
      expression: >-
        size(object.spec.?resourceClaims.orValue([])) > 0
        || variables.limits.exists(limits, limits.exists(name, name.startsWith('deviceclass.resource.kubernetes.io/')))
    # Each claim on the namespace is a resource, followed by the PriorityClasses that are flexible if not all are. Its
    # equivalents are among the marks beside it.
    - name: selecting
      expression: >-
        variables.claims.filter(key, key.startsWith('gate.cics.dev/') && (
          variables.claimsDevices || variables.claims[key].split(' ')[0] == 'cpu'
          || variables.limits.exists(limits, limits.exists(name, name == variables.claims[key].split(' ')[0] || (
            name.contains('/') && variables.claims[?('expiry.' + key.substring(5))].orValue('').contains(name))))))
        .map(key, variables.claims[key].split(' '))
        .filter(claim, size(claim) == 1 || claim.lastIndexOf(object.spec.?priorityClassName.orValue('')) > 0)
    - name: known
      expression: >-
        ('dag_id' in variables.marks) && ('run_id' in variables.marks) || 'kubernetes_pod_operator' in variables.marks || 'spark_kubernetes_operator' in variables.marks || 'kubernetes_executor' in variables.marks
        || 'workflows.argoproj.io/workflow' in variables.marks || variables.controllers.exists(kind, kind in ['Workflow.argoproj.io'])
        || 'dagster/run-id' in variables.marks
        || 'prefect.io/flow-run-id' in variables.marks
        || 'nextflow.io/sessionId' in variables.marks
        || 'tekton.dev/taskRun' in variables.marks || 'tekton.dev/pipelineRun' in variables.marks || variables.controllers.exists(kind, kind in ['TaskRun.tekton.dev'])
        || 'job.runner.gitlab.com/id' in variables.marks
        || 'spark-app-selector' in variables.marks || 'spark.operator/name' in variables.marks || variables.labels[?'spark-role'].orValue('') == 'driver' || variables.labels[?'spark-role'].orValue('') == 'executor'
        || 'ray.io/cluster' in variables.marks || 'ray.io/originated-from-crd' in variables.marks || variables.controllers.exists(kind, kind in ['RayCluster.ray.io', 'RayJob.ray.io'])
        || 'training.kubeflow.org/job-name' in variables.marks || variables.controllers.exists(kind, kind in ['PyTorchJob.kubeflow.org', 'TFJob.kubeflow.org', 'MPIJob.kubeflow.org', 'XGBoostJob.kubeflow.org', 'JAXJob.kubeflow.org', 'PaddleJob.kubeflow.org', 'TrainJob.trainer.kubeflow.org'])
        || 'jobset.sigs.k8s.io/jobset-uid' in variables.marks || variables.controllers.exists(kind, kind in ['JobSet.jobset.x-k8s.io'])
        || 'volcano.sh/job-name' in variables.marks || variables.controllers.exists(kind, kind in ['Job.batch.volcano.sh'])
        || 'scaledjob.keda.sh/name' in variables.marks || variables.controllers.exists(kind, kind in ['ScaledJob.keda.sh'])
        || variables.controllers.exists(kind, kind in ['Job.batch'])
    - name: exempt
      expression: >-
        'helm.sh/hook' in variables.marks || 'argocd.argoproj.io/hook' in variables.marks
        || variables.labels[?'workflows.argoproj.io/on-exit'].orValue('') == 'true'
        || 'workflows.argoproj.io/component' in variables.marks
        || variables.labels[?'tekton.dev/memberOf'].orValue('') == 'finally'
        || variables.labels[?'spark-role'].orValue('') == 'executor'
        || 'ray.io/serve' in variables.marks
        || (variables.labels[?'ray.io/originated-from-crd'].orValue('') == 'RayJob' || variables.controllers.exists(kind, kind in ['RayJob.ray.io'])) && (variables.controllers.exists(kind, kind in ['Job.batch']))
        || 'kueue.x-k8s.io/queue-name' in variables.marks || 'kueue.x-k8s.io/podset' in variables.marks
        || variables.annotations[?'cics.dev/max-delay'].orValue('') == '0'
    - name: usesStdin
      expression: >-
        'job.runner.gitlab.com/id' in variables.marks
    - name: hasTerminal
      expression: >-
        object.spec.containers.exists(container,
          container.?tty.orValue(false) || (container.?stdin.orValue(false) && !variables.usesStdin))
    - name: givesUpEarly
      expression: >-
        ('kubernetes_pod_operator' in variables.marks) && (!(variables.controllers.exists(kind, kind in ['Job.batch'])))
        || 'spark_kubernetes_operator' in variables.marks
        || 'kubernetes_executor' in variables.marks
        || 'dagster/run-id' in variables.marks
        || 'prefect.io/flow-run-id' in variables.marks
        || 'tekton.dev/taskRun' in variables.marks || 'tekton.dev/pipelineRun' in variables.marks || variables.controllers.exists(kind, kind in ['TaskRun.tekton.dev'])
        || 'job.runner.gitlab.com/id' in variables.marks
        || 'spark.operator/name' in variables.marks
    - name: isMeant
      expression: >-
        variables.selecting.exists(claim, size(claim) > 1)
        || 'cics.dev/max-delay' in variables.marks || 'cics.dev/finish-by' in variables.marks || 'cics.dev/expected-duration' in variables.marks
    # An owner can opt its pods in, and only the operator can read it. Until it has, they are gated.
    - name: ownerMaySay
      expression: >-
        variables.owners.exists(owner, ["argoproj.io","batch","batch.volcano.sh","jobset.x-k8s.io","keda.sh","kubeflow.org","ray.io","spark.apache.org","sparkoperator.k8s.io","tekton.dev","trainer.kubeflow.org"].exists(group,
          group == '*' || owner.apiVersion.startsWith(group + '/') || (group == '' && owner.apiVersion == 'v1')))
    - {name: says, expression: "variables.annotations[?'cics.dev/may-wait'].orValue('')"}
    - name: mayWait
      expression: >-
        (variables.known && !variables.givesUpEarly) || variables.says == 'true' || (variables.says != 'false' && (
          variables.claims[?'cics.dev/may-wait'].orValue('') == 'true'
          || (variables.isMeant && !variables.givesUpEarly) || variables.ownerMaySay))
  mutations:
    - patchType: ApplyConfiguration
      applyConfiguration:
        expression: >-
          object.kind == 'ResourceQuota' ? Object{metadata: Object.metadata{annotations: {'gate.cics.dev/answered': 'true'}}}
          : size(variables.selecting) > 0 && !variables.exempt && !variables.hasTerminal && variables.mayWait
          ? Object{spec: Object.spec{schedulingGates: [Object.spec.schedulingGates{name: 'cics.dev/carbon'}]}}
          : Object{}
  # Kyverno must never write the gate into the templates of Jobs, from where nothing could take it.
  autogen:
    podControllers: {controllers: []}
  evaluation:
    background: {enabled: false}
  # New batch pods wait this long for a Kyverno that hangs, and then pass.
  webhookConfiguration: {timeoutSeconds: 5}
