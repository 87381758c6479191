import pytest

from tests.support.kube import KubeError, eventually, job, unique
from tests.support.kueue import QUEUE_LABEL, cluster_queue, local_queue, resource_flavor, running_kueue


def test_kueue_admits_a_job_once_its_queue_has_room(control_plane, kube):
    name = kube.add_namespace(unique("queued"))
    with running_kueue(control_plane):
        for each in (resource_flavor(), cluster_queue(name, 1), local_queue("main", name, name)):
            kube.apply(each)
        kube.create(job("big", name, cpu="2", labels={QUEUE_LABEL: "main"}))
        eventually(lambda: kube.get("ClusterQueue", name)["status"]["pendingWorkloads"] == 1)
        assert kube.get("Job", "big", name)["spec"]["suspend"]

        kube.apply(cluster_queue(name, 2))

        eventually(lambda: not kube.get("Job", "big", name)["spec"]["suspend"])
        with pytest.raises(KubeError, match="denied the request"):
            kube.apply(cluster_queue(name, -1))
        kube.delete("Job", "big", name)
