{{- /*
A running operator would restore what is lifted, so this runs after the deletion and waits for the Lease to lapse.
The release's roles are gone by then, so it brings its own.
*/}}
{{- if .Values.release.onUninstall }}
{{- $hook := dict "helm.sh/hook" "post-delete" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
{{- $rights := dict "root" . "component" "uninstall" "annotations" (merge (dict "helm.sh/hook-weight" "-1") $hook) }}
{{- $args := list "release" }}
{{- include "cics.account" $rights }}
{{- include "cics.grant" (merge (dict "rules" "cics.releaseRules") $rights) }}
{{- include "cics.confine" $rights }}
{{- include "cics.grant" (merge (dict "rules" "cics.readLeaseRules" "namespace" .Release.Namespace) $rights) }}
{{- if .Values.operator.enabled }}
{{- $args = list "release" "--wait=60s" (print "--namespace=" .Release.Namespace) }}
{{- end }}
---
apiVersion: batch/v1
kind: Job
{{ include "cics.metadata" (dict "root" . "component" "uninstall" "namespace" .Release.Namespace "annotations" $hook) }}
spec:
  backoffLimit: 4
  template: {{- include "cics.releasePod" (dict "root" . "component" "uninstall" "args" $args) | nindent 4 }}
{{- end }}
