{{- if and (include "cics.gates" .) (not .Values.release.cronJob.enabled) }}
{{- fail "schedulingGates.enabled needs release.cronJob.enabled, or a dead operator's gates would never be lifted" }}
{{- end }}
{{- /* A pod of no integration is gated for its owner's sake only if the operator may read that owner. */}}
{{- $groups := list }}
{{- range .Values.ownerKinds }}
{{- $groups = concat $groups .apiGroups }}
{{- end }}
{{- $text := .Files.Get "files/gate-policy.yaml" | replace "cics-gate-by-operator" (print (include "cics.name" .) "-gate") | replace `["*"]` (uniq $groups | toJson) }}
{{- $form := include "cics.gatePolicy" . }}
{{- if has $form (list "v1" "v1beta1") }}
---
{{ $text | replace "admissionregistration.k8s.io/v1" (print "admissionregistration.k8s.io/" $form) }}
{{- else if eq $form "Kyverno" }}
{{- /* Kyverno's MutatingPolicy has the same fields, and no binding. */}}
---
{{ splitList "\n---\n" $text | first | replace "admissionregistration.k8s.io/v1\nkind: MutatingAdmissionPolicy" "policies.kyverno.io/v1\nkind: MutatingPolicy" }}
  # Kyverno must never write the gate into the templates of Jobs, from where nothing could take it.
  autogen:
    podControllers: {controllers: []}
  evaluation:
    background: {enabled: false}
  # New batch pods wait this long for a Kyverno that hangs, and then pass.
  webhookConfiguration: {timeoutSeconds: 5}
{{- end }}
