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
    verbs: [list, delete]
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
