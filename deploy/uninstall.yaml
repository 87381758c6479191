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
    app.kubernetes.io/version: "0.3.0"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cics-uninstall
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: uninstall
    app.kubernetes.io/version: "0.3.0"
rules:
  - apiGroups: [cics.dev]
    resources: [clustershapings, campuses, powerlimits]
    verbs: [list]
  - apiGroups: [cics.dev]
    resources: [clustershapings/status, campuses/status, powerlimits/status]
    verbs: [patch]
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
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [list, patch]
  - apiGroups: [""]
    resources: [namespaces, pods]
    verbs: [list]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingadmissionpolicybindings]
    verbs: [list]
  - apiGroups: [""]
    resources: [namespaces, pods, pods/status]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: cics-uninstall
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: uninstall
    app.kubernetes.io/version: "0.3.0"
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
    app.kubernetes.io/version: "0.3.0"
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
    app.kubernetes.io/version: "0.3.0"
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
    app.kubernetes.io/version: "0.3.0"
spec:
  backoffLimit: 4
  template:
    metadata:
      labels:
        app.kubernetes.io/component: uninstall
        app.kubernetes.io/instance: cics
        app.kubernetes.io/name: cics
        app.kubernetes.io/version: 0.3.0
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
          image: "cics:0.3.0"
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
    app.kubernetes.io/version: "0.3.0"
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
      expression: request.userInfo.username == 'system:serviceaccount:cics-system:cics-uninstall'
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
    - name: wakes
      expression: >-
        'cics.dev/held-by' in variables.notesBefore && !variables.before.spec.?active.orValue(true)
        && variables.after.spec.?active.orValue(true)
    - {name: managersBefore, expression: "variables.before.metadata.?managedFields.orValue([])"}
    - {name: managersAfter, expression: "variables.after.metadata.?managedFields.orValue([])"}
    # The record is left as it was, or empty, where a request has made the API server skip it.
    - name: isRecorded
      expression: >-
        dyn(request.options).?fieldManager.orValue('') == 'cics'
        && size(variables.managersAfter) > 0 && variables.managersAfter != variables.managersBefore
    # Past ten managers, the API server merges the oldest under that second name.
    - name: written
      expression: >-
        variables.managersAfter.filter(entry, entry.manager in ['cics', 'ancient-changes']).map(entry, entry.?fieldsV1.orValue({}))
    - {name: writtenMetadata, expression: "variables.written.map(fields, fields[?'f:metadata'].orValue({}))"}
    - {name: writtenSpec, expression: "variables.written.map(fields, fields[?'f:spec'].orValue({}))"}
    - {name: checks, expression: "variables.both.map(each, each.spec.?admissionChecksStrategy.?admissionChecks.orValue([]))"}
    - name: ourSpecFields
      expression: >-
        variables.kind == 'pods' ? ['schedulingGates'] : variables.kind == 'workloads' ? (variables.wakes ? ['active', 'queueName'] : ['active'])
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
            || variables.notesBefore[?key] == variables.notesAfter[?key]
            || (variables.isRecorded && key in variables.notesAfter
              && !variables.writtenMetadata.exists(fields, ('f:' + key) in fields[?'f:annotations'].orValue({})))))
          && variables.both.all(each, each.metadata.?labels.orValue({}).all(key, key == 'cics.dev/gated'
            || variables.before.metadata.?labels[?key] == variables.after.metadata.?labels[?key]
            || (variables.isRecorded && key in variables.after.metadata.?labels.orValue({})
              && !variables.writtenMetadata.exists(fields, ('f:' + key) in fields[?'f:labels'].orValue({})))))
          && !variables.notesAfter.exists(key, key.startsWith('limits.cics.dev/') && !(key in variables.notesBefore))
          && ['finalizers', 'ownerReferences'].all(key, variables.before.metadata[?key] == variables.after.metadata[?key]
            || (variables.isRecorded && !variables.writtenMetadata.exists(fields, ('f:' + key) in fields)
              && variables.before.metadata[?key].orValue([]).all(each, each in variables.after.metadata[?key].orValue([])))))
    - message: cics may change only a pod's gates, whether a Job is suspended or a Workload active, and a ClusterQueue's checks
      reason: Forbidden
      expression: >-
        variables.kind in ['resourcequotas', 'admissionchecks'] || (variables.both.all(each, each.spec.all(key,
            key in variables.ourSpecFields || variables.before.spec[?key] == variables.after.spec[?key]
            || (variables.isRecorded && key in variables.after.spec && !variables.writtenSpec.exists(fields, ('f:' + key) in fields))))
          && (variables.kind != 'jobs' || [[variables.managersBefore, variables.managersAfter].map(managers,
            managers.map(entry, entry.?fieldsV1[?'f:spec'][?'f:template'].orValue({})).filter(fields, size(fields) > 0)
          )].all(templates, templates[0] == templates[1])))
    - message: cics may add or remove only its own gate, condition and check
      reason: Forbidden
      expression: >-
        variables.kind in ['resourcequotas', 'admissionchecks', 'namespaces'] || [variables.both.map(each, [
          dyn(each.spec.?schedulingGates.orValue([]).filter(gate, gate.name != 'cics.dev/carbon')),
          dyn(each.?status.?conditions.orValue([]).filter(condition, condition.type != 'cics.dev/Held')),
          dyn(each.?status.?admissionChecks.orValue([]).filter(check, !check.name.startsWith('cics-')))
        ])].all(others, others[0] == others[1])
        && variables.checks[0].all(check, check.name.startsWith('cics-') || check in variables.checks[1])
        && (variables.checks[1].all(check, check.name.startsWith('cics-') || check in variables.checks[0])
          || variables.checks[0].exists(check, check.name.startsWith('cics-') && !(check in variables.checks[1])))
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
          : variables.after.spec.?suspend.orValue(false)
            ? false && 'pause.cics.dev/by' in variables.notesAfter
            : 'pause.cics.dev/by' in variables.notesBefore)
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: cics-uninstall
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: uninstall
    app.kubernetes.io/version: "0.3.0"
spec:
  policyName: cics-uninstall
  validationActions: [Deny]
