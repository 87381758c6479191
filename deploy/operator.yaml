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
    app.kubernetes.io/version: "0.2.0"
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
    app.kubernetes.io/version: "0.2.0"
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
    app.kubernetes.io/version: "0.2.0"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cics-operator
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [cics.dev]
    resources: [clustershapings, campuses]
    verbs: [get, list, watch]
  - apiGroups: [cics.dev]
    resources: [clustershapings/status, campuses/status]
    verbs: [patch]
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
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  - apiGroups: [kueue.x-k8s.io]
    resources: [workloads, localqueues, clusterqueues, admissionchecks, multikueueconfigs, multikueueclusters]
    verbs: [list, watch]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingadmissionpolicybindings]
    verbs: [list, watch]
  - apiGroups: ["argoproj.io"]
    resources: ["workflows","cronworkflows"]
    verbs: [get]
  - apiGroups: ["jobset.x-k8s.io"]
    resources: ["jobsets"]
    verbs: [get]
  - apiGroups: ["kubeflow.org"]
    resources: ["pytorchjobs","tfjobs","mpijobs","xgboostjobs","jaxjobs"]
    verbs: [get]
  - apiGroups: ["trainer.kubeflow.org"]
    resources: ["trainjobs"]
    verbs: [get]
  - apiGroups: ["ray.io"]
    resources: ["rayjobs","rayclusters"]
    verbs: [get]
  - apiGroups: ["spark.apache.org","sparkoperator.k8s.io"]
    resources: ["sparkapplications"]
    verbs: [get]
  - apiGroups: ["tekton.dev"]
    resources: ["taskruns","pipelineruns"]
    verbs: [get]
  - apiGroups: ["batch","batch.volcano.sh"]
    resources: ["jobs"]
    verbs: [get]
  - apiGroups: [kueue.x-k8s.io]
    resources: [clusterqueues, workloads, workloads/status, admissionchecks/status]
    verbs: [patch]
  - apiGroups: [kueue.x-k8s.io]
    resources: [admissionchecks]
    verbs: [create, patch, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cics-release
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: release
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [""]
    resources: [resourcequotas]
    # A quota that may not be deleted is emptied.
    verbs: [list, patch, delete]
  - apiGroups: [kueue.x-k8s.io]
    resources: [clusterqueues, workloads]
    verbs: [list, patch]
  - apiGroups: [kueue.x-k8s.io]
    resources: [admissionchecks]
    verbs: [list, delete]
  - apiGroups: [""]
    resources: [namespaces, pods]
    verbs: [list, patch]
  - apiGroups: [""]
    resources: [pods/status]
    verbs: [patch]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingadmissionpolicybindings]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: cics-operator
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.2.0"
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
    app.kubernetes.io/version: "0.2.0"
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
    app.kubernetes.io/version: "0.2.0"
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
    app.kubernetes.io/version: "0.2.0"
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
    app.kubernetes.io/version: "0.2.0"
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
    app.kubernetes.io/version: "0.2.0"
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
        app.kubernetes.io/version: 0.2.0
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
          image: "cics:0.2.0"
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
    app.kubernetes.io/version: "0.2.0"
  annotations:
    cics.dev/lifts: Quota Kueue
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
            app.kubernetes.io/version: 0.2.0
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
              image: "cics:0.2.0"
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
kind: MutatingAdmissionPolicy
metadata:
  name: cics-workloads
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: workloads
    app.kubernetes.io/version: "0.2.0"
spec:
  failurePolicy: Ignore
  reinvocationPolicy: Never
  paramKind: {apiVersion: kueue.x-k8s.io/v1beta2, kind: AdmissionCheck}
  matchConstraints:
    resourceRules:
      - {apiGroups: [kueue.x-k8s.io], apiVersions: [v1beta2], resources: [workloads], operations: [CREATE]}
  matchConditions:
    - name: for-a-listed-queue
      expression: >-
        !has(params.metadata.deletionTimestamp) && (request.namespace + '/' + object.spec.?queueName.orValue(''))
        in params.metadata.?annotations[?'cics.dev/local-queues'].orValue('').split(' ')
    # Deactivating a Workload of plain pods would delete them.
    - name: can-be-held
      expression: object.spec.?active.orValue(true) && !object.metadata.?ownerReferences.orValue([]).exists(o, o.kind == 'Pod')
  mutations:
    - patchType: ApplyConfiguration
      applyConfiguration:
        expression: >-
          Object{
            metadata: Object.metadata{annotations: {'cics.dev/held-by': string(params.metadata.name).substring(5)}},
            spec: Object.spec{active: false}
          }
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata:
  name: cics-workloads
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: workloads
    app.kubernetes.io/version: "0.2.0"
spec:
  policyName: cics-workloads
  paramRef:
    selector:
      matchExpressions: [{key: cics.dev/shaping, operator: Exists}]
    parameterNotFoundAction: Allow
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: cics-operator
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.2.0"
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [resourcequotas], operations: [CREATE, UPDATE, DELETE]}
      - {apiGroups: [kueue.x-k8s.io], apiVersions: ["*"], resources: [clusterqueues, workloads, workloads/status], operations: [UPDATE]}
      - {apiGroups: [kueue.x-k8s.io], apiVersions: ["*"], resources: [admissionchecks, admissionchecks/status], operations: [CREATE, UPDATE, DELETE]}
      - {apiGroups: [""], apiVersions: [v1], resources: [namespaces, pods, pods/status], operations: [UPDATE]}
      - {apiGroups: [batch], apiVersions: [v1], resources: [jobs], operations: [UPDATE]}
  matchConditions:
    - name: our-account
      expression: request.userInfo.username == 'system:serviceaccount:cics-system:cics-operator'
  variables:
    - {name: kind, expression: "request.resource.resource"}
    - {name: isQuota, expression: "variables.kind == 'resourcequotas'"}
    - {name: before, expression: "dyn(oldObject)"}
    - {name: after, expression: "dyn(object)"}
    - {name: both, expression: "[variables.before, variables.after]"}
    - {name: notesBefore, expression: "variables.before.metadata.?annotations.orValue({})"}
    - {name: notesAfter, expression: "variables.after.metadata.?annotations.orValue({})"}
    - name: givesBack
      expression: "variables.notesBefore.exists(key, key.startsWith('limits.cics.dev/') && !(key in variables.notesAfter))"
    - name: ourSpecFields
      expression: >-
        variables.kind == 'pods' ? ['schedulingGates'] : variables.kind == 'workloads' ? ['active']
        : variables.kind == 'jobs' ? ['suspend']
        : variables.kind != 'clusterqueues' ? []
        : variables.givesBack ? ['resourceGroups', 'stopPolicy', 'preemption'] : ['admissionChecksStrategy']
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
    - message: cics may touch only its own AdmissionChecks
      reason: Forbidden
      expression: >-
        variables.kind != 'admissionchecks' || variables.both.all(check, check == null
          || (check.metadata.name.startsWith('cics-') && check.spec.controllerName == 'cics.dev/carbon'))
    - message: cics may change only its own labels and annotations
      reason: Forbidden
      expression: >-
        variables.kind in ['resourcequotas', 'admissionchecks'] || (
          [variables.notesBefore, variables.notesAfter].all(notes, notes.all(key,
            key in ['cics.dev/held-by', 'cics.dev/why'] || key.matches('^(gate|expiry|checks|limits|pause|dispatch)[.]cics[.]dev/')
            || variables.notesBefore[?key] == variables.notesAfter[?key]))
          && variables.both.all(each, each.metadata.?labels.orValue({}).all(key, key == 'cics.dev/gated'
            || variables.before.metadata.?labels[?key] == variables.after.metadata.?labels[?key]))
          && !variables.notesAfter.exists(key, key.startsWith('limits.cics.dev/') && !(key in variables.notesBefore))
          && variables.before.metadata.?finalizers == variables.after.metadata.?finalizers
          && variables.before.metadata.?ownerReferences == variables.after.metadata.?ownerReferences)
    - message: cics may change only a pod's gates, whether a Job is suspended or a Workload active, and a ClusterQueue's checks
      reason: Forbidden
      expression: >-
        variables.kind in ['resourcequotas', 'admissionchecks'] || variables.both.all(each, each.spec.all(key,
          key in variables.ourSpecFields || variables.before.spec[?key] == variables.after.spec[?key]))
    - message: cics may add or remove only its own gate, condition and check
      reason: Forbidden
      expression: >-
        variables.kind in ['resourcequotas', 'admissionchecks', 'namespaces'] || [variables.both.map(each, [
          dyn(each.spec.?schedulingGates.orValue([]).filter(gate, gate.name != 'cics.dev/carbon')),
          dyn(each.spec.?admissionChecksStrategy.?admissionChecks.orValue([]).filter(check, !check.name.startsWith('cics-'))),
          dyn(each.?status.?conditions.orValue([]).filter(condition, condition.type != 'cics.dev/Held')),
          dyn(each.?status.?admissionChecks.orValue([]).filter(check, !check.name.startsWith('cics-')))
        ])].all(others, others[0] == others[1])
        && variables.both.all(each, each.?status.orValue({}).all(key, key in ['conditions', 'admissionChecks', 'nominatedClusterNames']
          || variables.before.?status[?key] == variables.after.?status[?key]))
    - message: cics may not evict, so unless it pauses one it deactivates only a Workload that is not admitted, and wakes only one that it holds
      reason: Forbidden
      expression: >-
        variables.kind != 'workloads' || variables.before.spec.?active == variables.after.spec.?active || (
          variables.after.spec.?active.orValue(true) ? 'cics.dev/held-by' in variables.notesBefore
          : 'cics.dev/held-by' in variables.notesAfter
            && (!variables.before.?status.?conditions.orValue([]).exists(c, c.type == 'Admitted' && c.status == 'True')
              || (false && 'pause.cics.dev/ran' in variables.notesAfter)))
    - message: cics must mark a Job that it suspends, and resumes only one that it has marked
      reason: Forbidden
      expression: >-
        variables.kind != 'jobs' || (variables.before.spec.?suspend == variables.after.spec.?suspend
          ? !('pause.cics.dev/by' in variables.notesAfter) || 'pause.cics.dev/by' in variables.notesBefore
          : 'pause.cics.dev/by' in (variables.after.spec.?suspend.orValue(false) ? variables.notesAfter : variables.notesBefore))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: cics-release
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: release
    app.kubernetes.io/version: "0.2.0"
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [resourcequotas], operations: [CREATE, UPDATE, DELETE]}
      - {apiGroups: [kueue.x-k8s.io], apiVersions: ["*"], resources: [clusterqueues, workloads, workloads/status], operations: [UPDATE]}
      - {apiGroups: [kueue.x-k8s.io], apiVersions: ["*"], resources: [admissionchecks, admissionchecks/status], operations: [CREATE, UPDATE, DELETE]}
      - {apiGroups: [""], apiVersions: [v1], resources: [namespaces, pods, pods/status], operations: [UPDATE]}
      - {apiGroups: [batch], apiVersions: [v1], resources: [jobs], operations: [UPDATE]}
  matchConditions:
    - name: our-account
      expression: request.userInfo.username == 'system:serviceaccount:cics-system:cics-release'
  variables:
    - {name: kind, expression: "request.resource.resource"}
    - {name: isQuota, expression: "variables.kind == 'resourcequotas'"}
    - {name: before, expression: "dyn(oldObject)"}
    - {name: after, expression: "dyn(object)"}
    - {name: both, expression: "[variables.before, variables.after]"}
    - {name: notesBefore, expression: "variables.before.metadata.?annotations.orValue({})"}
    - {name: notesAfter, expression: "variables.after.metadata.?annotations.orValue({})"}
    - name: givesBack
      expression: "variables.notesBefore.exists(key, key.startsWith('limits.cics.dev/') && !(key in variables.notesAfter))"
    - name: ourSpecFields
      expression: >-
        variables.kind == 'pods' ? ['schedulingGates'] : variables.kind == 'workloads' ? ['active']
        : variables.kind == 'jobs' ? ['suspend']
        : variables.kind != 'clusterqueues' ? []
        : variables.givesBack ? ['resourceGroups', 'stopPolicy', 'preemption'] : ['admissionChecksStrategy']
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
    - message: cics may touch only its own AdmissionChecks
      reason: Forbidden
      expression: >-
        variables.kind != 'admissionchecks' || variables.both.all(check, check == null
          || (check.metadata.name.startsWith('cics-') && check.spec.controllerName == 'cics.dev/carbon'))
    - message: cics may change only its own labels and annotations
      reason: Forbidden
      expression: >-
        variables.kind in ['resourcequotas', 'admissionchecks'] || (
          [variables.notesBefore, variables.notesAfter].all(notes, notes.all(key,
            key in ['cics.dev/held-by', 'cics.dev/why'] || key.matches('^(gate|expiry|checks|limits|pause|dispatch)[.]cics[.]dev/')
            || variables.notesBefore[?key] == variables.notesAfter[?key]))
          && variables.both.all(each, each.metadata.?labels.orValue({}).all(key, key == 'cics.dev/gated'
            || variables.before.metadata.?labels[?key] == variables.after.metadata.?labels[?key]))
          && !variables.notesAfter.exists(key, key.startsWith('limits.cics.dev/') && !(key in variables.notesBefore))
          && variables.before.metadata.?finalizers == variables.after.metadata.?finalizers
          && variables.before.metadata.?ownerReferences == variables.after.metadata.?ownerReferences)
    - message: cics may change only a pod's gates, whether a Job is suspended or a Workload active, and a ClusterQueue's checks
      reason: Forbidden
      expression: >-
        variables.kind in ['resourcequotas', 'admissionchecks'] || variables.both.all(each, each.spec.all(key,
          key in variables.ourSpecFields || variables.before.spec[?key] == variables.after.spec[?key]))
    - message: cics may add or remove only its own gate, condition and check
      reason: Forbidden
      expression: >-
        variables.kind in ['resourcequotas', 'admissionchecks', 'namespaces'] || [variables.both.map(each, [
          dyn(each.spec.?schedulingGates.orValue([]).filter(gate, gate.name != 'cics.dev/carbon')),
          dyn(each.spec.?admissionChecksStrategy.?admissionChecks.orValue([]).filter(check, !check.name.startsWith('cics-'))),
          dyn(each.?status.?conditions.orValue([]).filter(condition, condition.type != 'cics.dev/Held')),
          dyn(each.?status.?admissionChecks.orValue([]).filter(check, !check.name.startsWith('cics-')))
        ])].all(others, others[0] == others[1])
        && variables.both.all(each, each.?status.orValue({}).all(key, key in ['conditions', 'admissionChecks', 'nominatedClusterNames']
          || variables.before.?status[?key] == variables.after.?status[?key]))
    - message: cics may not evict, so unless it pauses one it deactivates only a Workload that is not admitted, and wakes only one that it holds
      reason: Forbidden
      expression: >-
        variables.kind != 'workloads' || variables.before.spec.?active == variables.after.spec.?active || (
          variables.after.spec.?active.orValue(true) ? 'cics.dev/held-by' in variables.notesBefore
          : 'cics.dev/held-by' in variables.notesAfter
            && (!variables.before.?status.?conditions.orValue([]).exists(c, c.type == 'Admitted' && c.status == 'True')
              || (false && 'pause.cics.dev/ran' in variables.notesAfter)))
    - message: cics must mark a Job that it suspends, and resumes only one that it has marked
      reason: Forbidden
      expression: >-
        variables.kind != 'jobs' || (variables.before.spec.?suspend == variables.after.spec.?suspend
          ? !('pause.cics.dev/by' in variables.notesAfter) || 'pause.cics.dev/by' in variables.notesBefore
          : 'pause.cics.dev/by' in (variables.after.spec.?suspend.orValue(false) ? variables.notesAfter : variables.notesBefore))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: cics-operator
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: operator
    app.kubernetes.io/version: "0.2.0"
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
    app.kubernetes.io/version: "0.2.0"
spec:
  policyName: cics-release
  validationActions: [Deny]
