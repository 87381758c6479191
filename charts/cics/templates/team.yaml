{{- /* Roles for the people who submit work. The chart binds neither. */}}
{{- if .Values.operator.enabled }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "cics.metadata" (dict "root" . "component" "viewer") }}
rules: {{- include "cics.viewerRules" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "cics.metadata" (dict "root" . "component" "team") }}
rules: {{- include "cics.teamRules" . | nindent 2 }}
{{- end }}
