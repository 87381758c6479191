{{/* Short enough that "<name>-release" fits the 52 characters of a CronJob's name. */}}
{{- define "cics.name" -}}
{{- ternary .Release.Name (printf "%s-cics" .Release.Name) (contains "cics" .Release.Name) | trunc 44 | trimSuffix "-" -}}
{{- end }}

{{/* The templates below take (list $ "component"). */}}
{{- define "cics.selector" -}}
app.kubernetes.io/name: cics
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "cics.labels" -}}
{{ include "cics.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
{{- end }}

{{- define "cics.podLabels" -}}
{{ toYaml (merge (include "cics.labels" . | fromYaml) (first .).Values.podLabels) }}
{{- end }}

{{/* What every pod shares. With cics.container, it meets the restricted Pod Security Standard. */}}
{{- define "cics.pod" -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  {{- with .Values.runAsUser }}
  runAsUser: {{ int . }}
  runAsGroup: {{ int . }}
  {{- end }}
  seccompProfile: {type: RuntimeDefault}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- range $field, $value := pick .Values "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
{{- if $value }}
{{ toYaml (dict $field $value) }}
{{- end }}
{{- end }}
{{- end }}

{{- define "cics.container" -}}
{{- $image := .Values.image -}}
{{- $version := ternary (print ":" ($image.tag | default .Chart.AppVersion)) (print "@" $image.digest) (empty $image.digest) -}}
image: {{ print $image.repository $version | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
{{ include "cics.restricted" . }}
{{- end }}

{{- define "cics.restricted" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* The pod template of `cics release`. Takes (dict "root" $ "component" NAME "args" LIST), and optionally "refusedCode". */}}
{{- define "cics.releasePod" -}}
metadata:
  labels: {{- include "cics.podLabels" (list .root .component) | nindent 4 }}
  {{- with .root.Values.podAnnotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  serviceAccountName: {{ include "cics.name" .root }}-{{ .component }}
  restartPolicy: Never
  {{- include "cics.pod" .root | nindent 2 }}
  containers:
    - name: release
      args: {{ toJson .args }}
      {{- with .refusedCode }}
      env: [{name: CICS_REFUSED_CODE, value: {{ quote . }}}]
      {{- end }}
      {{- include "cics.container" .root | nindent 6 }}
      resources: {{- toYaml .root.Values.release.resources | nindent 8 }}
      volumeMounts:
        - {name: tmp, mountPath: /tmp}
  volumes:
    - {name: tmp, emptyDir: {sizeLimit: 16Mi}}
{{- end }}

{{/* These give "true" or nothing. A release upgraded with --reuse-values lacks the newer values. */}}
{{- define "cics.gates" -}}
{{- if dig "schedulingGates" "enabled" false .Values.AsMap }}true{{ end -}}
{{- end }}

{{- define "cics.kueue" -}}
{{- if or (dig "kueue" "enabled" true .Values.AsMap) (include "cics.multiKueue" .) }}true{{ end -}}
{{- end }}

{{- define "cics.pausing" -}}
{{- if dig "pausing" "enabled" false .Values.AsMap }}true{{ end -}}
{{- end }}

{{- define "cics.multiKueue" -}}
{{- if dig "multiKueue" "enabled" false .Values.AsMap }}true{{ end -}}
{{- end }}

{{- define "cics.confined" -}}
{{- if and (dig "admissionPolicy" "enabled" true .Values.AsMap) (semverCompare ">=1.30.0-0" .Capabilities.KubeVersion.Version) }}true{{ end -}}
{{- end }}

{{- define "cics.workloadPolicy" -}}
{{- if and (include "cics.kueue" .) (include "cics.confined" .) .Values.release.cronJob.enabled (include "cics.mutatingVersion" .) }}true{{ end -}}
{{- end }}

{{/* The version in which the cluster serves MutatingAdmissionPolicy, if it does. A value that names a form is believed. */}}
{{- define "cics.mutatingVersion" -}}
{{- $asked := dig "schedulingGates" "policy" "Auto" .Values.AsMap -}}
{{- $served := .Capabilities.APIVersions -}}
{{- if has $asked (list "v1" "v1beta1") }}{{ $asked }}
{{- else if $served.Has "admissionregistration.k8s.io/v1/MutatingAdmissionPolicy" }}v1
{{- else if $served.Has "admissionregistration.k8s.io/v1beta1/MutatingAdmissionPolicy" }}v1beta1
{{- /* Only a real cluster lists kinds. A plain `helm template` knows nothing but a version. */}}
{{- else if and (not ($served.Has "v1/Pod")) (semverCompare ">=1.36.0-0" .Capabilities.KubeVersion.Version) }}v1
{{- end -}}
{{- end }}

{{/* The form of the policy that gates pods. Nothing if gates are off, or the cluster can have none. */}}
{{- define "cics.gatePolicy" -}}
{{- $asked := dig "schedulingGates" "policy" "Auto" .Values.AsMap -}}
{{- if not (include "cics.gates" .) }}
{{- else if ne $asked "Auto" }}{{ $asked }}
{{- else if include "cics.mutatingVersion" . }}{{ include "cics.mutatingVersion" . }}
{{- else if .Capabilities.APIVersions.Has "policies.kyverno.io/v1/MutatingPolicy" }}Kyverno
{{- end -}}
{{- end }}
