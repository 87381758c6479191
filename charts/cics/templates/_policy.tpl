{{/*
Confines a component's ServiceAccount to our own quotas and to our fields of a ClusterQueue, which RBAC cannot express.
Takes what cics.metadata does. ValidatingAdmissionPolicy is served from Kubernetes 1.30.
*/}}
{{- define "cics.confine" }}
{{- $root := .root }}
{{- if and (dig "admissionPolicy" "enabled" true $root.Values.AsMap) (semverCompare ">=1.30.0-0" $root.Capabilities.KubeVersion.Version) }}
{{- $name := print (include "cics.name" $root) "-" .component }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
{{ include "cics.metadata" . }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [resourcequotas], operations: [CREATE, UPDATE, DELETE]}
      - {apiGroups: [kueue.x-k8s.io], apiVersions: ["*"], resources: [clusterqueues], operations: [UPDATE]}
  matchConditions:
    - name: our-account
      expression: request.userInfo.username == 'system:serviceaccount:{{ $root.Release.Namespace }}:{{ $name }}'
  variables:
    - {name: isQuota, expression: "request.resource.resource == 'resourcequotas'"}
    - {name: before, expression: "dyn(oldObject)"}
    - {name: after, expression: "dyn(object)"}
    - {name: notesBefore, expression: "variables.before.metadata.?annotations.orValue({})"}
    - {name: notesAfter, expression: "variables.after.metadata.?annotations.orValue({})"}
  validations:
    - message: cics may touch only the ResourceQuotas that it wrote
      reason: Forbidden
      expression: >-
        !variables.isQuota || [variables.before, variables.after].all(quota, quota == null || (
          quota.metadata.name.startsWith('cics-') && (
            'cics.dev/shaping' in quota.metadata.?labels.orValue({})
            || quota.metadata.?annotations.orValue({}).exists(key, key.startsWith('cics.dev/'))
            || quota.metadata.?ownerReferences.orValue([]).exists(owner, owner.kind == 'ClusterShaping'))))
    - message: a ResourceQuota of cics may limit only requests for cpu or an extended resource
      reason: Forbidden
      expression: >-
        !variables.isQuota || variables.after == null || variables.after.?spec.?hard.orValue({}).all(key,
          key == 'requests.cpu' || (key.startsWith('requests.') && key.contains('/')))
    - message: cics may edit a ClusterQueue only together with its own annotation
      reason: Forbidden
      expression: >-
        variables.isQuota || (
          [variables.notesBefore, variables.notesAfter].exists(notes, notes.exists(key, key.startsWith('limits.cics.dev/')))
          && [variables.notesBefore, variables.notesAfter].all(notes, notes.all(key, key.startsWith('limits.cics.dev/')
            || variables.notesBefore[?key] == variables.notesAfter[?key]))
          && variables.before.metadata.?labels == variables.after.metadata.?labels
          && variables.before.metadata.?finalizers == variables.after.metadata.?finalizers
          && variables.before.metadata.?ownerReferences == variables.after.metadata.?ownerReferences)
    - message: cics may change only a ClusterQueue's quotas, its withinClusterQueue preemption, and a stop that evicts nothing
      reason: Forbidden
      expression: >-
        variables.isQuota || (
          [variables.before.spec, variables.after.spec].all(spec,
            spec.all(key, key in ['resourceGroups', 'stopPolicy', 'preemption']
              || variables.before.spec[?key] == variables.after.spec[?key])
            && spec.?preemption.orValue({}).all(key, key == 'withinClusterQueue'
              || variables.before.spec.?preemption[?key] == variables.after.spec.?preemption[?key]))
          && (variables.after.spec.?stopPolicy == variables.before.spec.?stopPolicy
            || variables.after.spec.?stopPolicy.orValue('None') in ['None', 'Hold']))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
{{ include "cics.metadata" . }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
{{- end }}
{{- end }}
