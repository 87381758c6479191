"""Tells from a pod's labels which run it belongs to, and how the client that made it bears a wait."""

from functools import lru_cache
from typing import NamedTuple

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import controller_of

GROUP_MARKS = ("scheduling.k8s.io/group-name", "scheduling.volcano.sh/group-name", "scheduling.x-k8s.io/pod-group")
HOOK_MARKS = {"helm.sh/hook", "argocd.argoproj.io/hook"}
_WORKFLOW = "workflows.argoproj.io/workflow"
# The label or annotation that names a run, what such a run is called, and whether its pods are a gang.
_RUNS = (
    ("spark-app-selector", "Spark application", True),
    ("ray.io/cluster", "RayCluster", True),
    ("jobset.sigs.k8s.io/jobset-uid", "JobSet", True),
    ("training.kubeflow.org/job-name", "Training job", True),
    ("tekton.dev/pipelineRunUID", "PipelineRun", False),
    ("tekton.dev/pipelineRun", "PipelineRun", False),
    ("job.runner.gitlab.com/id", "GitLab job", False),
)
RUN_LABELS = (*(key for key, _, _ in _RUNS), _WORKFLOW, "dag_id", "run_id", "task_id")
TIMEOUTS = {
    "kubernetes_pod_operator": "the Airflow task's startup_timeout_seconds or schedule_timeout_seconds (120 s)",
    "kubernetes_executor": "Airflow's [scheduler] task_queued_timeout (600 s)",
    "spark.operator/name": "the Spark operator's driverStartTimeoutMillis (5 min)",
    "tekton.dev/taskRun": "Tekton's run timeouts or default-timeout-minutes (60 min)",
    "job.runner.gitlab.com/id": "the GitLab runner's poll_timeout (180 s) and the job's timeout",
}
"""By the label or annotation of its pods, the setting by which a client gives up early."""


class Run(NamedTuple):
    name: str = ""
    """What all its pods in a namespace share. Empty where their controller is the run."""
    gang: str = ""
    """Shared by pods that are of no use without each other. It is `name` for one that all its run's pods join."""
    timeout: str = ""
    """What must be raised before the pod can wait."""
    exempt: str = ""
    """Why it is never held, as a constant."""


_PLAIN = Run()


def run_of(metadata: Json, spec: Json) -> Run:
    marks, controller = metadata.get("annotations", {}) | metadata.get("labels", {}), controller_of(metadata)
    name, gang = next(((f"{kind} {marks[key]}", gang) for key, kind, gang in _RUNS if key in marks), ("", False))
    group = name if gang else next((f"Group {marks[key]}" for key in GROUP_MARKS if key in marks), "")
    if "dag_id" in marks and "run_id" in marks:
        name = f"DAG run {marks['dag_id']}/{marks['run_id']}"
        # An executor's pod runs the task, and waits for any pod that the task launches.
        group = group or "/".join((name, marks.get("task_id", ""), marks.get("map_index", "")))
    elif _WORKFLOW in marks:
        name = f"Workflow {marks[_WORKFLOW]} {controller.get('uid', '')[:8]}"
        group = name if _is_daemon_step(spec) else group
    # A Job waits for its pods, whoever made the Job.
    timeout = "" if controller.get("kind") == "Job" else next((TIMEOUTS[key] for key in TIMEOUTS if key in marks), "")
    exempt = "Hook" if not HOOK_MARKS.isdisjoint(marks) else ""
    if marks.get("spark-role") == "executor":
        exempt = "SparkExecutor"
    elif "kueue.x-k8s.io/queue-name" in marks or "kueue.x-k8s.io/podset" in marks:
        exempt = "ManagedByKueue"
    return _shared(run) if (run := Run(name, group, timeout, exempt)) != _PLAIN else _PLAIN


def _is_daemon_step(spec: Json) -> bool:
    variables = (each for container in spec.get("initContainers", ()) for each in container.get("env", ()))
    return any(each["name"] == "ARGO_TEMPLATE" and '"daemon":true' in each.get("value", "") for each in variables)


@lru_cache(maxsize=1024)
def _shared(run: Run) -> Run:
    return run
