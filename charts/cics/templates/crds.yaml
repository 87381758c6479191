{{- /* Helm never upgrades what is in a chart's crds/ folder, so they are templates. */}}
{{- if and .Values.crds.install .Values.operator.enabled }}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
{{- $definition := $.Files.Get $path | fromYaml }}
{{- if $.Values.crds.keep }}
{{- $_ := merge $definition.metadata (dict "annotations" (dict "helm.sh/resource-policy" "keep")) }}
{{- end }}
---
{{ toYaml $definition }}
{{- end }}
{{- end }}
