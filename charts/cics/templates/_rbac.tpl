{{/* What it takes to shape a cluster, from inside or from a hub. */}}
{{- define "cics.shapingRules" -}}
- apiGroups: [""]
  resources: [namespaces, nodes, pods, limitranges, events, replicationcontrollers]
  verbs: [list, watch]
- apiGroups: [batch]
  resources: [jobs, cronjobs]
  verbs: [list, watch]
- apiGroups: [apps]
  resources: [deployments, statefulsets, daemonsets, replicasets]
  verbs: [list, watch]
- apiGroups: [resource.k8s.io]
  resources: [deviceclasses, resourceslices, resourceclaims, resourceclaimtemplates]
  verbs: [list, watch]
- apiGroups: [karpenter.sh]
  resources: [nodepools]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [configmaps]
  resourceNames: [cluster-autoscaler-status]
  verbs: [list, watch]
- apiGroups: [policy]
  resources: [poddisruptionbudgets]
  verbs: [list, watch]
- apiGroups: [scheduling.k8s.io]
  resources: [priorityclasses]
  verbs: [list, watch]
- apiGroups: [metrics.k8s.io]
  resources: [pods]
  verbs: [list]
- apiGroups: [""]
  resources: [resourcequotas]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [""]
  resources: [events]
  verbs: [create]
- apiGroups: [kueue.x-k8s.io]
  resources: [workloads, localqueues, clusterqueues, resourceflavors, admissionchecks, multikueueconfigs, multikueueclusters]
  verbs: [list, watch]
- apiGroups: [admissionregistration.k8s.io]
  resources: [mutatingadmissionpolicybindings]
  verbs: [list, watch]
- apiGroups: [policies.kyverno.io]
  resources: [mutatingpolicies]
  verbs: [list, watch]
{{- range .Values.ownerKinds }}
- apiGroups: {{ toJson .apiGroups }}
  resources: {{ toJson .resources }}
  verbs: [get]
{{- end }}
{{- if include "cics.kueue" . }}
- apiGroups: [kueue.x-k8s.io]
  resources: [clusterqueues, workloads, workloads/status, admissionchecks/status]
  verbs: [patch]
- apiGroups: [kueue.x-k8s.io]
  resources: [admissionchecks]
  verbs: [create, patch, delete]
{{- end }}
{{- if include "cics.gates" . }}
- apiGroups: [""]
  resources: [namespaces, pods, pods/status]
  verbs: [patch]
{{- else if include "cics.workloadPolicy" . }}
- apiGroups: [""]
  resources: [namespaces]
  verbs: [patch]
{{- end }}
{{- if include "cics.pausing" . }}
- apiGroups: [batch]
  resources: [jobs]
  verbs: [patch]
{{- end }}
{{- end }}

{{/* Whoever nominates must be able to see which clusters a Workload's owners allow. */}}
{{- define "cics.nominatingRules" -}}
{{- if include "cics.multiKueue" . }}
- apiGroups: [kueue.x-k8s.io]
  resources: [multikueueconfigs, multikueueclusters]
  verbs: [list, watch]
- apiGroups: [kueue.x-k8s.io]
  resources: [workloads]
  verbs: [get]
- apiGroups: [kueue.x-k8s.io]
  resources: [workloads/status]
  verbs: [patch]
- apiGroups: [batch]
  resources: [jobs, cronjobs]
  verbs: [get]
{{- range .Values.ownerKinds }}
- apiGroups: {{ toJson .apiGroups }}
  resources: {{ toJson .resources }}
  verbs: [get]
{{- end }}
{{- end }}
{{- end }}

{{- define "cics.operatorRules" -}}
- apiGroups: [cics.dev]
  resources: [clustershapings, campuses, powerlimits]
  verbs: [get, list, watch]
- apiGroups: [cics.dev]
  resources: [clustershapings/status, campuses/status, powerlimits/status]
  verbs: [patch]
{{ include "cics.shapingRules" . }}
{{- include "cics.nominatingRules" . }}
{{- end }}

{{- define "cics.operatorNamespaceRules" -}}
- apiGroups: [""]
  resources: [configmaps]
  verbs: [get, list, watch, create, update, patch]
- apiGroups: [""]
  resources: [secrets]
  {{- with .Values.operator.secretNames }}
  resourceNames: {{ toJson . }}
  {{- end }}
  verbs: [get]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [cics]
  verbs: [get, update, patch]
{{- end }}

{{- define "cics.azureExporterRules" -}}
- apiGroups: [""]
  resources: [configmaps]
  resourceNames: [{{ quote .Values.operator.azureExporter.configMapName }}]
  verbs: [get]
{{- end }}

{{- define "cics.releaseRules" -}}
- apiGroups: [cics.dev]
  resources: [clustershapings, campuses, powerlimits]
  verbs: [list]
- apiGroups: [cics.dev]
  resources: [clustershapings/status, campuses/status, powerlimits/status]
  verbs: [patch]
- apiGroups: [""]
  resources: [resourcequotas]
  # A quota that may not be deleted is emptied.
  verbs: [list, patch, delete]
- apiGroups: [kueue.x-k8s.io]
  resources: [clusterqueues, workloads]
  verbs: [list, patch]
- apiGroups: [kueue.x-k8s.io]
  resources: [admissionchecks]
  verbs: [list, delete]
{{- /* Holds may be left from before their feature was switched off, so it always looks for them. */}}
- apiGroups: [batch]
  resources: [jobs]
  verbs: [list, patch]
- apiGroups: [""]
  resources: [namespaces, pods]
  verbs: [list]
- apiGroups: [admissionregistration.k8s.io]
  resources: [mutatingadmissionpolicybindings]
  verbs: [list]
{{- /* A gate that is left without this right fails the job. */}}
{{- if or (include "cics.gates" .) (include "cics.confined" .) (dig "liftsFormerGates" true .Values.release) }}
- apiGroups: [""]
  resources: [namespaces, pods, pods/status]
  verbs: [patch]
{{- end }}
{{- include "cics.nominatingRules" . }}
{{- end }}

{{/* What `cics status` and `cics why -f` read outside any namespace. */}}
{{- define "cics.viewerRules" -}}
- apiGroups: [cics.dev]
  resources: [clustershapings, powerlimits]
  verbs: [get, list]
- apiGroups: [scheduling.k8s.io]
  resources: [priorityclasses]
  verbs: [list]
- apiGroups: [resource.k8s.io]
  resources: [deviceclasses]
  verbs: [list]
{{- end }}

{{/* All that `cics why` reads. A RoleBinding grants the part that lies within its namespace. */}}
{{- define "cics.teamRules" -}}
{{ include "cics.viewerRules" . }}
- apiGroups: [""]
  resources: [namespaces]
  verbs: [get]
- apiGroups: [""]
  resources: [pods, events, resourcequotas, limitranges]
  verbs: [get, list]
- apiGroups: [batch]
  resources: [jobs, cronjobs]
  verbs: [get, list]
- apiGroups: [kueue.x-k8s.io]
  resources: [workloads, localqueues]
  verbs: [get, list]
- apiGroups: [resource.k8s.io]
  resources: [resourceclaims, resourceclaimtemplates]
  verbs: [list]
{{- range .Values.ownerKinds }}
- apiGroups: {{ toJson .apiGroups }}
  resources: {{ toJson .resources }}
  verbs: [get]
{{- end }}
{{- end }}

{{- define "cics.readLeaseRules" -}}
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [cics]
  verbs: [get]
{{- end }}

{{/* Takes (dict "root" $ "component" NAME), and optionally "namespace" and "annotations". */}}
{{- define "cics.metadata" -}}
metadata:
  name: {{ include "cics.name" .root }}-{{ .component }}
  {{- with .namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "cics.labels" (list .root .component) | nindent 4 }}
  {{- with .annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}

{{/* A component's ServiceAccount. Takes what cics.metadata does. */}}
{{- define "cics.account" }}
---
apiVersion: v1
kind: ServiceAccount
{{ include "cics.metadata" (merge (dict "namespace" .root.Release.Namespace) .) }}
{{- end }}

{{/* Grants that account the template named by "rules": in "namespace" if one is given, else everywhere. */}}
{{- define "cics.grant" }}
{{- $kind := ternary "ClusterRole" "Role" (empty .namespace) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
{{ include "cics.metadata" . }}
rules: {{- include .rules .root | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
{{ include "cics.metadata" . }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ include "cics.name" .root }}-{{ .component }}
subjects:
  - kind: ServiceAccount
    name: {{ include "cics.name" .root }}-{{ .component }}
    namespace: {{ quote .root.Release.Namespace }}
{{- end }}
