"""Three tasks that may wait for cleaner hours, and together lose at most slo.maxDelay.

Their namespace must be one that a ClusterShaping with enforcement: SchedulingGate selects.
"""

import os
from datetime import timedelta

from airflow.providers.cncf.kubernetes.operators.pod import KubernetesPodOperator
from airflow.sdk import DAG, chain
from kubernetes.client import V1ResourceRequirements

# Longer than slo.maxDelay. By default Airflow gives up on a pod that has not started after two minutes.
LONGEST_WAIT = timedelta(hours=25)

with DAG("report", schedule=None) as dag:
    chain(
        *(
            KubernetesPodOperator(
                task_id=step,
                namespace=os.environ.get("BATCH_NAMESPACE", "batch"),
                image="busybox:1.37",
                cmds=["sleep", "1"],
                container_resources=V1ResourceRequirements(requests={"cpu": "1"}),
                schedule_timeout_seconds=int(LONGEST_WAIT.total_seconds()),
                startup_timeout_seconds=int(LONGEST_WAIT.total_seconds()),
                # Without this, cics takes it that the timeouts are still short, and holds nothing.
                annotations={"cics.dev/may-wait": "true"},
                get_logs=False,
            )
            for step in ("extract", "transform", "load")
        )
    )
