{{- define "cics.monitoringMetadata" -}}
{{- $root := first . -}}
metadata:
  name: {{ include "cics.name" $root }}-monitoring
  namespace: {{ quote $root.Release.Namespace }}
  labels: {{- merge (include "cics.labels" (list $root "monitoring") | fromYaml) (last .).labels | toYaml | nindent 4 }}
{{- end }}

{{- with .Values.monitoring }}
{{- if and .serviceMonitor.enabled $.Values.operator.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
{{ include "cics.monitoringMetadata" (list $ .serviceMonitor) }}
spec:
  # Makes the job label "cics" whatever the release is called.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "cics.selector" (list $ "operator") | nindent 6 }}
  endpoints:
    - port: http
      interval: {{ .serviceMonitor.interval }}
{{- end }}
{{- if .prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "cics.monitoringMetadata" (list $ .prometheusRule) }}
spec: {{- $.Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
{{ include "cics.monitoringMetadata" (list $ .dashboard) }}
data:
  cics.json: | {{- $.Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
{{- end }}
