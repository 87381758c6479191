{{- if .Values.operator.enabled }}
{{- $operator := .Values.operator }}
{{- $self := dict "root" . "component" "operator" }}
{{- $local := merge (dict "namespace" .Release.Namespace) $self }}
{{- include "cics.account" (merge (dict "annotations" $operator.serviceAccountAnnotations) $self) }}
{{- include "cics.grant" (merge (dict "rules" "cics.operatorRules") $self) }}
{{- include "cics.grant" (merge (dict "rules" "cics.operatorNamespaceRules") $local) }}
{{- include "cics.confine" $self }}
{{- if $operator.azureExporter.enabled }}
{{- include "cics.grant" (merge (dict "rules" "cics.azureExporterRules" "namespace" "kube-system") $self) }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
{{ include "cics.metadata" $local }}
spec:
  replicas: {{ $operator.replicas }}
  selector:
    matchLabels: {{- include "cics.selector" (list . "operator") | nindent 6 }}
  template:
    metadata:
      labels: {{- include "cics.podLabels" (list . "operator") | nindent 8 }}
      {{- with merge dict ($operator.podAnnotations | default dict) (.Values.podAnnotations | default dict) }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "cics.name" . }}-operator
      {{- include "cics.pod" . | nindent 6 }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "cics.selector" (list . "operator") | nindent 14 }}
      containers:
        - name: operator
          args:
            - run
            - --namespace={{ .Release.Namespace }}
            - --listen=:8080
            - --log-format={{ $operator.logFormat }}
            - --log-level={{ $operator.logLevel }}
            {{- range $operator.allowedHosts }}
            - {{ print "--allowed-host=" . | quote }}
            {{- end }}
          {{- include "cics.container" . | nindent 10 }}
          {{- with $operator.env }}
          env: {{- toYaml . | nindent 12 }}
          {{- end }}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: {{ div (add1 (dig "startupSeconds" 180 $operator)) 2 }}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          resources: {{- toYaml $operator.resources | nindent 12 }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            {{- with $operator.volumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
        {{- range $operator.sidecars }}
        - {{- mergeOverwrite (include "cics.restricted" $ | fromYaml) . | toYaml | nindent 10 }}
        {{- end }}
      volumes:
        - {name: tmp, emptyDir: {sizeLimit: 64Mi}}
        {{- with $operator.volumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
---
apiVersion: v1
kind: Service
{{ include "cics.metadata" $local }}
spec:
  clusterIP: None
  selector: {{- include "cics.selector" (list . "operator") | nindent 4 }}
  ports:
    - {name: http, port: 8080, targetPort: http}
{{- if gt (int $operator.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "cics.metadata" $local }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "cics.selector" (list . "operator") | nindent 6 }}
{{- end }}
{{- end }}
