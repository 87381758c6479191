{{- /*
Kueue may preempt for a Workload before the operator has seen it. So a Workload for a shaped queue that preempts is created
inactive, and the operator wakes it when it may start. An annotation on the namespace lists the LocalQueues concerned. A
parameter of one of Kueue's kinds would have the API server log errors in a cluster without Kueue.
*/}}
{{- if include "cics.workloadPolicy" . }}
{{- $self := dict "root" . "component" "workloads" }}
---
apiVersion: admissionregistration.k8s.io/{{ include "cics.mutatingVersion" . }}
kind: MutatingAdmissionPolicy
{{ include "cics.metadata" $self }}
spec:
  failurePolicy: Ignore
  reinvocationPolicy: Never
  matchConstraints:
    resourceRules:
      - {apiGroups: [kueue.x-k8s.io], apiVersions: [v1beta2], resources: [workloads], operations: [CREATE]}
  matchConditions:
    # Deactivating a Workload of plain pods would delete them.
    - name: can-be-held
      expression: object.spec.?active.orValue(true) && !object.metadata.?ownerReferences.orValue([]).exists(o, o.kind == 'Pod')
    - name: carries-no-running-work
      expression: "!('kueue.x-k8s.io/workload-slice-replacement-for' in object.metadata.?annotations.orValue({}))"
    - name: is-no-managers-copy
      expression: "!('kueue.x-k8s.io/multikueue-origin' in object.metadata.?labels.orValue({}))"
  variables:
    - {name: lists, expression: "namespaceObject.metadata.?annotations.orValue({})"}
    - name: shapings
      expression: >-
        variables.lists.filter(key, key.startsWith('checks.cics.dev/')
          && object.spec.?queueName.orValue('') in variables.lists[key].split(' ')).map(key, key.split('/')[1])
  mutations:
    - patchType: ApplyConfiguration
      applyConfiguration:
        expression: >-
          size(variables.shapings) == 0 ? Object{} : Object{
            metadata: Object.metadata{annotations: {'cics.dev/held-by': string(variables.shapings[0])}},
            spec: Object.spec{active: false}
          }
---
apiVersion: admissionregistration.k8s.io/{{ include "cics.mutatingVersion" . }}
kind: MutatingAdmissionPolicyBinding
{{ include "cics.metadata" $self }}
spec:
  policyName: {{ include "cics.name" . }}-workloads
{{- end }}
