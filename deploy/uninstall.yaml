# Generated from charts/cics by `make generate`. Do not edit.
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: cics-uninstall
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: uninstall
    app.kubernetes.io/version: "0.1.0"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cics-uninstall
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: uninstall
    app.kubernetes.io/version: "0.1.0"
rules:
  - apiGroups: [""]
    resources: [resourcequotas]
    # A quota that may not be deleted is emptied.
    verbs: [list, patch, delete]
  - apiGroups: [kueue.x-k8s.io]
    resources: [clusterqueues]
    verbs: [list, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: cics-uninstall
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: uninstall
    app.kubernetes.io/version: "0.1.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: cics-uninstall
subjects:
  - kind: ServiceAccount
    name: cics-uninstall
    namespace: "cics-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: cics-uninstall
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: uninstall
    app.kubernetes.io/version: "0.1.0"
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [cics]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: cics-uninstall
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: uninstall
    app.kubernetes.io/version: "0.1.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: cics-uninstall
subjects:
  - kind: ServiceAccount
    name: cics-uninstall
    namespace: "cics-system"
---
apiVersion: batch/v1
kind: Job
metadata:
  name: cics-uninstall
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: uninstall
    app.kubernetes.io/version: "0.1.0"
spec:
  backoffLimit: 4
  template:
    metadata:
      labels:
        app.kubernetes.io/component: uninstall
        app.kubernetes.io/instance: cics
        app.kubernetes.io/name: cics
        app.kubernetes.io/version: 0.1.0
    spec:
      serviceAccountName: cics-uninstall
      restartPolicy: Never
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: release
          args: ["release","--wait=60s","--namespace=cics-system"]
          image: "cics:0.1.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          resources:
            limits:
              memory: 256Mi
            requests:
              cpu: 50m
              memory: 128Mi
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {sizeLimit: 16Mi}}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: cics-uninstall
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: uninstall
    app.kubernetes.io/version: "0.1.0"
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [resourcequotas], operations: [CREATE, UPDATE, DELETE]}
      - {apiGroups: [kueue.x-k8s.io], apiVersions: ["*"], resources: [clusterqueues], operations: [UPDATE]}
  matchConditions:
    - name: our-account
      expression: request.userInfo.username == 'system:serviceaccount:cics-system:cics-uninstall'
  variables:
    - {name: isQuota, expression: "request.resource.resource == 'resourcequotas'"}
    - {name: before, expression: "dyn(oldObject)"}
    - {name: after, expression: "dyn(object)"}
    - {name: notesBefore, expression: "variables.before.metadata.?annotations.orValue({})"}
    - {name: notesAfter, expression: "variables.after.metadata.?annotations.orValue({})"}
  validations:
    - message: cics may touch only the ResourceQuotas that it wrote
      reason: Forbidden
      expression: >-
        !variables.isQuota || [variables.before, variables.after].all(quota, quota == null || (
          quota.metadata.name.startsWith('cics-') && (
            'cics.dev/shaping' in quota.metadata.?labels.orValue({})
            || quota.metadata.?annotations.orValue({}).exists(key, key.startsWith('cics.dev/'))
            || quota.metadata.?ownerReferences.orValue([]).exists(owner, owner.kind == 'ClusterShaping'))))
    - message: a ResourceQuota of cics may limit only requests for cpu or an extended resource
      reason: Forbidden
      expression: >-
        !variables.isQuota || variables.after == null || variables.after.?spec.?hard.orValue({}).all(key,
          key == 'requests.cpu' || (key.startsWith('requests.') && key.contains('/')))
    - message: cics may edit a ClusterQueue only together with its own annotation
      reason: Forbidden
      expression: >-
        variables.isQuota || (
          [variables.notesBefore, variables.notesAfter].exists(notes, notes.exists(key, key.startsWith('limits.cics.dev/')))
          && [variables.notesBefore, variables.notesAfter].all(notes, notes.all(key, key.startsWith('limits.cics.dev/')
            || variables.notesBefore[?key] == variables.notesAfter[?key]))
          && variables.before.metadata.?labels == variables.after.metadata.?labels
          && variables.before.metadata.?finalizers == variables.after.metadata.?finalizers
          && variables.before.metadata.?ownerReferences == variables.after.metadata.?ownerReferences)
    - message: cics may change only a ClusterQueue's quotas, its withinClusterQueue preemption, and a stop that evicts nothing
      reason: Forbidden
      expression: >-
        variables.isQuota || (
          [variables.before.spec, variables.after.spec].all(spec,
            spec.all(key, key in ['resourceGroups', 'stopPolicy', 'preemption']
              || variables.before.spec[?key] == variables.after.spec[?key])
            && spec.?preemption.orValue({}).all(key, key == 'withinClusterQueue'
              || variables.before.spec.?preemption[?key] == variables.after.spec.?preemption[?key]))
          && (variables.after.spec.?stopPolicy == variables.before.spec.?stopPolicy
            || variables.after.spec.?stopPolicy.orValue('None') in ['None', 'Hold']))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: cics-uninstall
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: uninstall
    app.kubernetes.io/version: "0.1.0"
spec:
  policyName: cics-uninstall
  validationActions: [Deny]
