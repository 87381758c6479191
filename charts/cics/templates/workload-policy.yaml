{{- /*
Kueue may preempt for a Workload before the operator has seen it. So a Workload for a shaped queue that preempts is created
inactive, and the operator wakes it when it may start. Our AdmissionCheck lists the LocalQueues concerned.
*/}}
{{- if and (include "cics.kueue" .) (include "cics.confined" .) .Values.release.cronJob.enabled (semverCompare ">=1.36.0-0" .Capabilities.KubeVersion.Version) }}
{{- $self := dict "root" . "component" "workloads" }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
{{ include "cics.metadata" $self }}
spec:
  failurePolicy: Ignore
  reinvocationPolicy: Never
  paramKind: {apiVersion: kueue.x-k8s.io/v1beta2, kind: AdmissionCheck}
  matchConstraints:
    resourceRules:
      - {apiGroups: [kueue.x-k8s.io], apiVersions: [v1beta2], resources: [workloads], operations: [CREATE]}
  matchConditions:
    - name: for-a-listed-queue
      expression: >-
        !has(params.metadata.deletionTimestamp) && (request.namespace + '/' + object.spec.?queueName.orValue(''))
        in params.metadata.?annotations[?'cics.dev/local-queues'].orValue('').split(' ')
    # Deactivating a Workload of plain pods would delete them.
    - name: can-be-held
      expression: object.spec.?active.orValue(true) && !object.metadata.?ownerReferences.orValue([]).exists(o, o.kind == 'Pod')
  mutations:
    - patchType: ApplyConfiguration
      applyConfiguration:
        expression: >-
          Object{
            metadata: Object.metadata{annotations: {'cics.dev/held-by': string(params.metadata.name).substring(5)}},
            spec: Object.spec{active: false}
          }
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
{{ include "cics.metadata" $self }}
spec:
  policyName: {{ include "cics.name" . }}-workloads
  paramRef:
    selector:
      matchExpressions: [{key: cics.dev/shaping, operator: Exists}]
    parameterNotFoundAction: Allow
{{- end }}
