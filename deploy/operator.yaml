# Generated from charts/cics by `make generate`. Do not edit.
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cics-operator
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.1.0"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: cics
      app.kubernetes.io/instance: "cics"
      app.kubernetes.io/component: operator
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: cics-operator
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.1.0"
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: cics-release
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: release
    app.kubernetes.io/version: "0.1.0"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cics-operator
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.1.0"
rules:
  - apiGroups: [cics.dev]
    resources: [clustershapings, campuses]
    verbs: [get, list, watch]
  - apiGroups: [cics.dev]
    resources: [clustershapings/status, campuses/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  - apiGroups: [""]
    resources: [namespaces, nodes, pods, limitranges, events, replicationcontrollers]
    verbs: [list, watch]
  - apiGroups: [batch]
    resources: [jobs, cronjobs]
    verbs: [list, watch]
  - apiGroups: [apps]
    resources: [deployments, statefulsets, daemonsets, replicasets]
    verbs: [list, watch]
  - apiGroups: [resource.k8s.io]
    resources: [deviceclasses]
    verbs: [list, watch]
  - apiGroups: [scheduling.k8s.io]
    resources: [priorityclasses]
    verbs: [list, watch]
  - apiGroups: [metrics.k8s.io]
    resources: [pods]
    verbs: [list]
  - apiGroups: [""]
    resources: [resourcequotas]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [kueue.x-k8s.io]
    resources: [workloads, localqueues]
    verbs: [list, watch]
  - apiGroups: [kueue.x-k8s.io]
    resources: [clusterqueues]
    verbs: [get, list, watch, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cics-release
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: release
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
  name: cics-operator
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.1.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: cics-operator
subjects:
  - kind: ServiceAccount
    name: cics-operator
    namespace: "cics-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: cics-release
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: release
    app.kubernetes.io/version: "0.1.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: cics-release
subjects:
  - kind: ServiceAccount
    name: cics-release
    namespace: "cics-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: cics-operator
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.1.0"
rules:
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch, create, update, patch]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [cics]
    verbs: [get, update, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: cics-operator
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.1.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: cics-operator
subjects:
  - kind: ServiceAccount
    name: cics-operator
    namespace: "cics-system"
---
apiVersion: v1
kind: Service
metadata:
  name: cics-operator
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.1.0"
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cics-operator
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: cics
      app.kubernetes.io/instance: "cics"
      app.kubernetes.io/component: operator
  template:
    metadata:
      labels:
        app.kubernetes.io/component: operator
        app.kubernetes.io/instance: cics
        app.kubernetes.io/name: cics
        app.kubernetes.io/version: 0.1.0
    spec:
      serviceAccountName: cics-operator
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: cics
              app.kubernetes.io/instance: "cics"
              app.kubernetes.io/component: operator
      containers:
        - name: operator
          args:
            - run
            - --namespace=cics-system
            - --listen=:8080
            - --log-format=text
            - --log-level=info
          image: "cics:0.1.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            limits:
              memory: 512Mi
            requests:
              cpu: 100m
              memory: 256Mi
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {sizeLimit: 64Mi}}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: cics-release
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: release
    app.kubernetes.io/version: "0.1.0"
spec:
  schedule: "*/3 * * * *"
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 170
  successfulJobsHistoryLimit: 1
  failedJobsHistoryLimit: 1
  jobTemplate:
    spec:
      # A run that hangs must not block the next.
      activeDeadlineSeconds: 170
      backoffLimit: 2
      template:
        metadata:
          labels:
            app.kubernetes.io/component: release
            app.kubernetes.io/instance: cics
            app.kubernetes.io/name: cics
            app.kubernetes.io/version: 0.1.0
        spec:
          serviceAccountName: cics-release
          restartPolicy: Never
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: release
              args: ["release","--expired"]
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
  name: cics-operator
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.1.0"
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [resourcequotas], operations: [CREATE, UPDATE, DELETE]}
      - {apiGroups: [kueue.x-k8s.io], apiVersions: ["*"], resources: [clusterqueues], operations: [UPDATE]}
  matchConditions:
    - name: our-account
      expression: request.userInfo.username == 'system:serviceaccount:cics-system:cics-operator'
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
kind: ValidatingAdmissionPolicy
metadata:
  name: cics-release
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: release
    app.kubernetes.io/version: "0.1.0"
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [resourcequotas], operations: [CREATE, UPDATE, DELETE]}
      - {apiGroups: [kueue.x-k8s.io], apiVersions: ["*"], resources: [clusterqueues], operations: [UPDATE]}
  matchConditions:
    - name: our-account
      expression: request.userInfo.username == 'system:serviceaccount:cics-system:cics-release'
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
  name: cics-operator
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.1.0"
spec:
  policyName: cics-operator
  validationActions: [Deny]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: cics-release
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: release
    app.kubernetes.io/version: "0.1.0"
spec:
  policyName: cics-release
  validationActions: [Deny]
