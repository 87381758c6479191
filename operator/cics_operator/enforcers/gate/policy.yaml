apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata:
  name: cics-gate-by-operator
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
      - {apiGroups: [""], apiVersions: [v1], resources: [resourcequotas], resourceNames: [$probe], operations: [CREATE]}
  matchConditions:
    # A pod that names its node may not have a gate, and one that restarts for ever is a service.
    - name: batch-work
      expression: >-
        object.kind == 'ResourceQuota' ? object.metadata.?name.orValue('') == '$probe'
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
        $known
    - name: exempt
      expression: >-
        $exempt
        || variables.annotations[?'cics.dev/max-delay'].orValue('') == '0'
    - name: usesStdin
      expression: >-
        $uses_stdin
    - name: hasTerminal
      expression: >-
        object.spec.containers.exists(container,
          container.?tty.orValue(false) || (container.?stdin.orValue(false) && !variables.usesStdin))
    - name: givesUpEarly
      expression: >-
        $gives_up_early
    - name: isMeant
      expression: >-
        variables.selecting.exists(claim, size(claim) > 1)
        || $timed
    # An owner can opt its pods in, and only the operator can read it. Until it has, they are gated.
    - name: ownerMaySay
      expression: >-
        variables.owners.exists(owner, ["*"].exists(group,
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
          object.kind == 'ResourceQuota' ? Object{metadata: Object.metadata{annotations: {'$answer': 'true'}}}
          : size(variables.selecting) > 0 && !variables.exempt && !variables.hasTerminal && variables.mayWait
          ? Object{spec: Object.spec{schedulingGates: [Object.spec.schedulingGates{name: 'cics.dev/carbon'}]}}
          : Object{}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata:
  name: cics-gate-by-operator
  labels: {cics.dev/gate-policy: "true", cics.dev/answers-probes: "true"}
spec:
  policyName: cics-gate-by-operator
