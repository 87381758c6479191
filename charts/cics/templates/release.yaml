{{- if .Values.release.cronJob.enabled }}
{{- $self := dict "root" . "component" "release" }}
{{- $refusedCode := 3 }}
{{- include "cics.account" $self }}
{{- include "cics.grant" (merge (dict "rules" "cics.releaseRules") $self) }}
{{- include "cics.confine" $self }}
{{- include "cics.grant" (merge (dict "rules" "cics.readLeaseRules" "namespace" .Release.Namespace) $self) }}
---
apiVersion: batch/v1
kind: CronJob
{{- /* The operator holds work only in the ways that are listed here. */}}
{{- $lifts := compact (list "Quota" (and (include "cics.kueue" .) "Kueue") (and (include "cics.gates" .) "SchedulingGate") (and (include "cics.pausing" .) "Pausing") (and (include "cics.multiKueue" .) "MultiKueue")) }}
{{- $annotations := dict "cics.dev/lifts" (join " " $lifts) }}
{{- if eq (include "cics.gatePolicy" .) "External" }}
{{- $_ := set $annotations "cics.dev/gate-policy" "External" }}
{{- end }}
{{ include "cics.metadata" (merge (dict "namespace" .Release.Namespace "annotations" $annotations) $self) }}
spec:
  schedule: {{ quote .Values.release.cronJob.schedule }}
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 170
  successfulJobsHistoryLimit: 1
  failedJobsHistoryLimit: 1
  jobTemplate:
    metadata:
      labels: {{- include "cics.labels" (list . "release") | nindent 8 }}
    spec:
      # A run that hangs must not block the next.
      activeDeadlineSeconds: {{ dig "deadlineSeconds" 170 .Values.release.cronJob | int }}
      backoffLimit: 2
      # By this the operator tells a run that one namespace refused from one that could lift nothing.
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: {containerName: release, operator: In, values: [{{ $refusedCode }}]}
      template: {{- include "cics.releasePod" (merge (dict "args" (list "release" "--expired") "refusedCode" $refusedCode) $self) | nindent 8 }}
{{- end }}
