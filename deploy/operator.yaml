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
    resources: [namespaces, nodes, pods, limitranges, events]
    verbs: [list, watch]
  - apiGroups: [batch]
    resources: [jobs, cronjobs]
    verbs: [list, watch]
  - apiGroups: [apps]
    resources: [deployments]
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
    verbs: [list, delete]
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
            - --listen=0.0.0.0:8080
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
