# Generated from charts/cics by `make generate`. Do not edit.
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: cics-hub
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: hub
    app.kubernetes.io/version: "0.3.0"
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
    app.kubernetes.io/version: "0.3.0"
---
apiVersion: v1
kind: Secret
metadata:
  name: cics-hub
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: hub
    app.kubernetes.io/version: "0.3.0"
  annotations:
    kubernetes.io/service-account.name: cics-hub
type: kubernetes.io/service-account-token
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cics-hub
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: hub
    app.kubernetes.io/version: "0.3.0"
rules:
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
    resources: [deviceclasses, resourceslices, resourceclaims, resourceclaimtemplates]
    verbs: [list, watch]
  - apiGroups: [karpenter.sh]
    resources: [nodepools]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [cluster-autoscaler-status]
    verbs: [list, watch]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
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
    resources: [workloads, localqueues, clusterqueues, resourceflavors, admissionchecks, multikueueconfigs, multikueueclusters]
    verbs: [list, watch]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingadmissionpolicybindings]
    verbs: [list, watch]
  - apiGroups: [policies.kyverno.io]
    resources: [mutatingpolicies]
    verbs: [list, watch]
  - apiGroups: ["argoproj.io"]
    resources: ["workflows","cronworkflows"]
    verbs: [get]
  - apiGroups: ["batch"]
    resources: ["jobs","cronjobs"]
    verbs: [get]
  - apiGroups: ["batch.volcano.sh"]
    resources: ["jobs","cronjobs"]
    verbs: [get]
  - apiGroups: ["jobset.x-k8s.io"]
    resources: ["jobsets"]
    verbs: [get]
  - apiGroups: ["keda.sh"]
    resources: ["scaledjobs"]
    verbs: [get]
  - apiGroups: ["kubeflow.org"]
    resources: ["pytorchjobs","tfjobs","mpijobs","xgboostjobs","jaxjobs","paddlejobs"]
    verbs: [get]
  - apiGroups: ["ray.io"]
    resources: ["rayclusters","rayjobs","raycronjobs"]
    verbs: [get]
  - apiGroups: ["spark.apache.org"]
    resources: ["sparkapplications"]
    verbs: [get]
  - apiGroups: ["sparkoperator.k8s.io"]
    resources: ["sparkapplications","scheduledsparkapplications"]
    verbs: [get]
  - apiGroups: ["tekton.dev"]
    resources: ["taskruns","pipelineruns"]
    verbs: [get]
  - apiGroups: ["trainer.kubeflow.org"]
    resources: ["trainjobs"]
    verbs: [get]
  - apiGroups: [kueue.x-k8s.io]
    resources: [clusterqueues, workloads, workloads/status, admissionchecks/status]
    verbs: [patch]
  - apiGroups: [kueue.x-k8s.io]
    resources: [admissionchecks]
    verbs: [create, patch, delete]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cics-release
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: release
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
  name: cics-hub
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: hub
    app.kubernetes.io/version: "0.3.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: cics-hub
subjects:
  - kind: ServiceAccount
    name: cics-hub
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
    app.kubernetes.io/version: "0.3.0"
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
  name: cics-release
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: release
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
  name: cics-release
  namespace: "cics-system"
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: release
    app.kubernetes.io/version: "0.3.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: cics-release
subjects:
  - kind: ServiceAccount
    name: cics-release
    namespace: "cics-system"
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
    app.kubernetes.io/version: "0.3.0"
  annotations:
    cics.dev/lifts: Quota Kueue
spec:
  schedule: "*/3 * * * *"
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 170
  successfulJobsHistoryLimit: 1
  failedJobsHistoryLimit: 1
  jobTemplate:
    metadata:
      labels:
        app.kubernetes.io/name: cics
        app.kubernetes.io/instance: "cics"
        app.kubernetes.io/component: release
        app.kubernetes.io/version: "0.3.0"
    spec:
      # A run that hangs must not block the next.
      activeDeadlineSeconds: 170
      backoffLimit: 2
      # By this the operator tells a run that one namespace refused from one that could lift nothing.
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: {containerName: release, operator: In, values: [3]}
      template:
        metadata:
          labels:
            app.kubernetes.io/component: release
            app.kubernetes.io/instance: cics
            app.kubernetes.io/name: cics
            app.kubernetes.io/version: 0.3.0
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
              env: [{name: CICS_REFUSED_CODE, value: "3"}]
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
kind: MutatingAdmissionPolicy
metadata:
  name: cics-workloads
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: workloads
    app.kubernetes.io/version: "0.3.0"
spec:
  failurePolicy: Ignore
  reinvocationPolicy: Never
  matchConstraints:
    resourceRules:
      - {apiGroups: [kueue.x-k8s.io], apiVersions: [v1beta2], resources: [workloads], operations: [CREATE]}
  matchConditions:
    # Deactivating a Workload of plain pods would delete them.
    - name: can-be-held
      expression: object.spec.?active.orValue(true) && !object.metadata.?ownerReferences.orValue([]).exists(o, o.kind == 'Pod')
    - name: carries-no-running-work
      expression: "!('kueue.x-k8s.io/workload-slice-replacement-for' in object.metadata.?annotations.orValue({}))"
    - name: is-no-managers-copy
      expression: "!('kueue.x-k8s.io/multikueue-origin' in object.metadata.?labels.orValue({}))"
  variables:
    - {name: lists, expression: "namespaceObject.metadata.?annotations.orValue({})"}
    - name: shapings
      expression: >-
        variables.lists.filter(key, key.startsWith('checks.cics.dev/')
          && object.spec.?queueName.orValue('') in variables.lists[key].split(' ')).map(key, key.split('/')[1])
  mutations:
    - patchType: ApplyConfiguration
      applyConfiguration:
        expression: >-
          size(variables.shapings) == 0 ? Object{} : Object{
            metadata: Object.metadata{annotations: {'cics.dev/held-by': string(variables.shapings[0])}},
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
    app.kubernetes.io/version: "0.3.0"
spec:
  policyName: cics-workloads
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: cics-hub
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: hub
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
      expression: request.userInfo.username == 'system:serviceaccount:cics-system:cics-hub'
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
kind: ValidatingAdmissionPolicy
metadata:
  name: cics-release
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: release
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
  name: cics-hub
  labels:
    app.kubernetes.io/name: cics
    app.kubernetes.io/instance: "cics"
    app.kubernetes.io/component: hub
    app.kubernetes.io/version: "0.3.0"
spec:
  policyName: cics-hub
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
    app.kubernetes.io/version: "0.3.0"
spec:
  policyName: cics-release
  validationActions: [Deny]
