{{- if .Values.hubAccess.enabled }}
{{- $self := dict "root" . "component" "hub" }}
{{- $owner := dict "kubernetes.io/service-account.name" (print (include "cics.name" .) "-hub") }}
{{- include "cics.account" $self }}
{{- include "cics.grant" (merge (dict "rules" "cics.shapingRules") $self) }}
{{- include "cics.confine" $self }}
---
apiVersion: v1
kind: Secret
{{ include "cics.metadata" (merge (dict "namespace" .Release.Namespace "annotations" $owner) $self) }}
type: kubernetes.io/service-account-token
{{- end }}
