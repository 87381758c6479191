{{- $policy := .Values.networkPolicy | default dict }}
{{- if and $policy.enabled .Values.operator.enabled }}
{{- if not $policy.apiServer }}
{{- fail "networkPolicy.apiServer must list the API server's addresses, such as [10.0.0.1/32]: see kubectl get endpointslices kubernetes" }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "cics.metadata" (dict "root" . "component" "operator" "namespace" .Release.Namespace) }}
spec:
  podSelector:
    matchLabels: {{- include "cics.selector" (list . "operator") | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: http}]
      {{- with $policy.metricsFrom }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
      to: {{- $policy.dns | default (list (dict "namespaceSelector" dict)) | toYaml | nindent 8 }}
    - to:
        {{- range $policy.apiServer }}
        - ipBlock: {cidr: {{ quote . }}}
        {{- end }}
    {{- with $policy.egress }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
