apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata:
  name: cics-gate-by-operator
  labels: {cics.dev/gate-policy: "true"}
spec:
  failurePolicy: Ignore
  reinvocationPolicy: Never
  matchConstraints:
    namespaceSelector:
      matchLabels: {cics.dev/gated: "true"}
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
  matchConditions:
    # A pod that names its node may not have a gate, and one that restarts for ever is a service.
    - name: batch-work
      expression: object.spec.?nodeName.orValue('') == '' && object.spec.?restartPolicy.orValue('Always') != 'Always'
  variables:
    - {name: labels, expression: "object.metadata.?labels.orValue({})"}
    - {name: notes, expression: "object.metadata.?annotations.orValue({})"}
    - {name: claims, expression: "namespaceObject.metadata.?annotations.orValue({})"}
    # Each claim is a resource, followed by the PriorityClasses that are flexible if not all are.
    - name: selected
      expression: >-
        variables.claims.filter(key, key.startsWith('gate.cics.dev/')).map(key, variables.claims[key].split(' '))
        .exists(claim,
          (size(claim) == 1 || claim.lastIndexOf(object.spec.?priorityClassName.orValue('')) > 0)
          && (claim[0] == 'cpu' || object.spec.containers.exists(container,
            claim[0] in container.?resources.?limits.orValue({}))))
    - name: exempt
      expression: >-
        variables.labels[?'spark-role'].orValue('') == 'executor'
        || ['kueue.x-k8s.io/queue-name', 'kueue.x-k8s.io/podset'].exists(key, key in variables.labels)
        || ['helm.sh/hook', 'argocd.argoproj.io/hook'].exists(key, key in variables.notes)
        || variables.notes[?'cics.dev/max-delay'].orValue('') == '0'
    - name: givesUpEarly
      expression: >-
        !object.metadata.?ownerReferences.orValue([]).exists(owner, owner.kind == 'Job')
        && ['kubernetes_pod_operator', 'kubernetes_executor', 'spark.operator/name', 'tekton.dev/taskRun',
          'job.runner.gitlab.com/id'].exists(key, key in variables.labels || key in variables.notes)
        && variables.notes[?'cics.dev/may-wait'].orValue(variables.claims[?'cics.dev/may-wait'].orValue('')) != 'true'
  mutations:
    - patchType: ApplyConfiguration
      applyConfiguration:
        expression: >-
          variables.selected && !variables.exempt && !variables.givesUpEarly
          ? Object{spec: Object.spec{schedulingGates: [Object.spec.schedulingGates{name: 'cics.dev/carbon'}]}}
          : Object{}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata:
  name: cics-gate-by-operator
  labels: {cics.dev/gate-policy: "true"}
spec:
  policyName: cics-gate-by-operator
