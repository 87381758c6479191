image:
  # A released chart names its own image here. From a clone, run `make image` and push it where your cluster can pull it.
  repository: cics
  # Default: the chart's appVersion.
  tag: ""
  # Takes the place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

crds:
  # They are upgraded with the chart.
  install: true
  # Deleting a CRD deletes every object of its kind, so by default uninstalling leaves them.
  keep: true

operator:
  # Turn off on a cluster that an operator elsewhere shapes.
  enabled: true
  # One replica leads and the others stand by.
  replicas: 2
  logFormat: text
  logLevel: info
  # How long it may take to start before the kubelet restarts it.
  startupSeconds: 180
  # No CPU limit: planning comes in short bursts, and throttling them would delay renewing the Lease.
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 512Mi}
  # The Secrets in the release's namespace that it may read. Empty means all of that namespace.
  secretNames: []
  # The hosts that a ClusterShaping may name, such as api.electricitymaps.com or "*.monitoring.svc:9090". Empty means any.
  allowedHosts: []
  # Lets it read one ConfigMap in kube-system, which Azure's carbon intensity exporter writes.
  azureExporter:
    enabled: false
    configMapName: carbon-intensity
  serviceAccountAnnotations: {}
  podAnnotations: {}
  # For a proxy or a private certificate authority.
  env: []
  volumes: []
  volumeMounts: []
  # Containers beside the operator, such as a proxy that signs its requests to a managed Prometheus.
  sidecars: []

# Lets a ClusterShaping set enforcement: SchedulingGate, and installs the policy that gates pods.
schedulingGates:
  enabled: false
  # The form of that policy. Auto takes the first that the cluster serves of v1 and v1beta1, which are Kubernetes' own
  # MutatingAdmissionPolicy, and Kyverno. External installs none, and says that a policy of your own adds the gate.
  # v1 and v1beta1 also set the version of the policy for Kueue's Workloads.
  policy: Auto

# Lets a ClusterShaping set spec.kueue.
kueue:
  enabled: true

# Lets the operator suspend running work that is annotated cics.dev/pausable, for which it needs to patch Jobs.
pausing:
  enabled: false

# Makes the operator MultiKueue's dispatcher. Set it together with multiKueue.dispatcherName in Kueue's configuration.
multiKueue:
  enabled: false

# The kinds of owner that the operator may read, for their cics.dev/ annotations and their deadlines. A list of your own takes
# the place of this one, which `make generate` writes from the integrations.
ownerKinds:
  - {apiGroups: [argoproj.io], resources: [workflows, cronworkflows]}
  - {apiGroups: [batch], resources: [jobs, cronjobs]}
  - {apiGroups: [batch.volcano.sh], resources: [jobs, cronjobs]}
  - {apiGroups: [jobset.x-k8s.io], resources: [jobsets]}
  - {apiGroups: [keda.sh], resources: [scaledjobs]}
  - {apiGroups: [kubeflow.org], resources: [pytorchjobs, tfjobs, mpijobs, xgboostjobs, jaxjobs, paddlejobs]}
  - {apiGroups: [ray.io], resources: [rayclusters, rayjobs, raycronjobs]}
  - {apiGroups: [spark.apache.org], resources: [sparkapplications]}
  - {apiGroups: [sparkoperator.k8s.io], resources: [sparkapplications, scheduledsparkapplications]}
  - {apiGroups: [tekton.dev], resources: [taskruns, pipelineruns]}
  - {apiGroups: [trainer.kubeflow.org], resources: [trainjobs]}

# Confines the chart's ServiceAccounts to our own objects and fields. Left out before Kubernetes 1.30.
admissionPolicy:
  enabled: true

# Lets the operator reach only DNS, the API server and what `egress` lists.
networkPolicy:
  enabled: false
  # The addresses behind the Service "kubernetes", as ranges such as 10.0.0.1/32.
  apiServer: []
  # NetworkPolicy egress rules for carbon providers, Prometheus, a proxy and remote clusters.
  egress: []
  # NetworkPolicy peers that serve DNS. Empty means any pod of the cluster.
  dns: []
  # NetworkPolicy peers that may read the metrics. Empty means any.
  metricsFrom: []

release:
  # Lifts limits that the operator has stopped renewing. Without it, they outlive a dead operator.
  cronJob:
    enabled: true
    schedule: "*/3 * * * *"
    # How long one run may take, with the pull of its image. The next does not start meanwhile.
    deadlineSeconds: 170
  # Lets the release job lift gates that are left from before they were switched off, even where no admission policy
  # confines its right to patch pods. Turn it off if this cluster has never used gates.
  liftsFormerGates: true
  # Lifts every limit on `helm uninstall`, once the operator has stopped.
  onUninstall: true
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 256Mi}

# A ServiceAccount, with a token, through which an operator in another cluster shapes this one.
hubAccess:
  enabled: false

monitoring:
  # Needs the Prometheus operator's CRDs, as does prometheusRule.
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  prometheusRule:
    enabled: false
    labels: {}
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}

# These apply to the operator's pods and the release pods.
podLabels: {}
# For example sidecar.istio.io/inject: "false", since a release Job with a mesh's sidecar may never end.
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# Set to null where the platform assigns user ids, as OpenShift does.
runAsUser: 65532
