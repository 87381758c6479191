"""Airflow's Kubernetes provider: its operators and its executor.

Under a quota a refused pod fails its task, unless the executor's `task_publish_max_retries` is -1.
KubernetesJobOperator works there as long as its `wait_until_job_complete` is off.
"""

from cics_operator.integrations.groups import group_of
from cics_operator.integrations.integration import Integration, Run, Timeout
from cics_operator.integrations.job import JOB
from cics_operator.integrations.marks import Marked, Marks, OwnedBy

_POD_OPERATOR, _SPARK_OPERATOR, _EXECUTOR = (
    "kubernetes_pod_operator",
    "spark_kubernetes_operator",
    "kubernetes_executor",
)


class Airflow(Integration):
    name = "Airflow"
    pods = (Marked("dag_id") & Marked("run_id")) | Marked(_POD_OPERATOR, _SPARK_OPERATOR, _EXECUTOR)
    one_run = "A DAG run"
    timeouts = (
        # KubernetesJobOperator gives its Job's pods the same label, and has no such limit.
        Timeout(
            Marked(_POD_OPERATOR) & ~OwnedBy(JOB),
            "the Airflow task's startup_timeout_seconds or schedule_timeout_seconds (120 s)",
        ),
        Timeout(Marked(_SPARK_OPERATOR), "SparkKubernetesOperator's startup_timeout_seconds (600 s)"),
        Timeout(
            Marked(_EXECUTOR),
            "Airflow's [scheduler] task_queued_timeout and, before 3.2.2, jwt_expiration_time (600 s)",
        ),
    )
    labels = ("dag_id", "run_id", "task_id")

    def run(self, marks: Marks) -> Run | None:
        dag, run = marks.first("dag_id"), marks.first("run_id")
        return Run("DAG run", f"{dag}/{run}") if dag and run else None

    def recurring(self, marks: Marks) -> str:
        dag, task = marks.first("dag_id"), marks.first("task_id")
        return f"{dag}/{task}" if dag and task else ""

    def gang(self, marks: Marks) -> str:
        # An executor's pod runs the task, and waits for any pod that the task launches.
        if not self.run(marks):
            return ""
        task = "/".join(marks.first(key) for key in ("dag_id", "run_id", "task_id", "map_index"))
        return group_of(marks) or f"Task {task}"
