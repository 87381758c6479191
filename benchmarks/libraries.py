"""The Kubernetes client's own informer, asynchronous client and leader election, beside the parts that cics keeps.

Prints the figures of docs/benchmarks/speed.md. Run it from the repository's root as
`python -m benchmarks.libraries`. Each reader runs in a process of its own, which has imported the operator.
"""

import argparse
import asyncio
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cics_operator.cli.run  # noqa: F401
from cics_operator.clock import system_clock
from cics_operator.cluster.api import Api
from cics_operator.cluster.credentials import own_credentials
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.lease import DURATION_S, Lease
from cics_operator.cluster.mirror import Mirror, key_of
from cics_operator.cluster.pods import parse_pod

LONGEST_S = 60


async def mirror():
    async with Api(own_credentials()) as api:
        await (pods := Mirror(api, Inventory.pods, lambda _: None)).load()
        return len(pods.records)


async def informer():
    from kubernetes import client, config
    from kubernetes.informer import SharedInformer

    config.load_kube_config()
    (pods := SharedInformer(client.CoreV1Api().list_pod_for_all_namespaces)).start()
    while not pods.cache.list_keys():  # noqa: ASYNC110
        await asyncio.sleep(0.2)
    return len(pods.cache.list_keys())


async def aio_pages(raw):
    """In the mirror's pages, keeping only its records."""
    from kubernetes.aio import client, config

    await config.load_kube_config()
    async with client.ApiClient() as connection:
        pods, records, token = client.CoreV1Api(connection), {}, None
        while True:
            if raw:
                reply = await pods.list_pod_for_all_namespaces_without_preload_content(limit=250, _continue=token)
                page = await reply.json()
            else:
                listed = await pods.list_pod_for_all_namespaces(limit=250, _continue=token)
                page = connection.sanitize_for_serialization(listed)
            records |= {key_of(item): parse_pod(item) for item in page["items"]}
            if not (token := page["metadata"].get("continue")):
                return len(records)


READERS = {
    "cics: paged plain JSON, a few fields kept": mirror,
    "`kubernetes.aio`, plain JSON": lambda: aio_pages(raw=True),
    "`kubernetes.aio`, its models": lambda: aio_pages(raw=False),
    "`kubernetes.informer`": informer,
}


async def leading_after_silence(freeze, thaw):
    """For cics and for the library, how long it still takes itself to lead once the API server stops answering."""
    from kubernetes.aio import client, config
    from kubernetes.aio.leaderelection import electionconfig, leaderelection
    from kubernetes.aio.leaderelection.resourcelock.leaselock import LeaseLock

    await config.load_kube_config()
    async with client.ApiClient() as connection, Api(own_credentials()) as api:
        ours, lock = Lease(api, "default", "one", system_clock), LeaseLock("library", "default", "one", connection)
        settings = electionconfig.Config(lock, DURATION_S, 11, 3, lambda: asyncio.sleep(3600), lambda: asyncio.sleep(0))
        tasks = [
            asyncio.create_task(w) for w in (ours.run(lambda: None), leaderelection.LeaderElection(settings).run())
        ]
        await asyncio.sleep(5)
        freeze()
        began, last = time.monotonic(), {}
        while (waited_s := time.monotonic() - began) < LONGEST_S:
            last |= {
                name: waited_s for name, leads in (("cics", ours.is_held()), ("library", not tasks[1].done())) if leads
            }
            await asyncio.sleep(0.2)
        thaw()
        if tasks[1].done() and (error := tasks[1].exception()):
            print(f"The library's election failed: {error}")
        for task in tasks:
            task.cancel()
        return last


def main():
    import psutil

    from tests.support import large_cluster

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--namespaces", type=int, default=50, help="of 100 pods each")
    with tempfile.TemporaryDirectory(prefix="cics-libraries-") as folder:
        large_cluster.load(Path(folder, "etcd"), parser.parse_args().namespaces)
        with large_cluster.PlaneOnData(Path(folder, "etcd")) as plane:
            os.environ["KUBECONFIG"] = str(plane.kubeconfig)
            print("| Reader | Pods | CPU | Peak memory |\n|---|--:|--:|--:|", flush=True)
            for name in READERS:
                subprocess.run([sys.executable, "-m", __spec__.name, "--read", name], check=True)
            (server,) = (each for each in psutil.Process().children() if each.name() == "kube-apiserver")
            for name, seconds in asyncio.run(leading_after_silence(server.suspend, server.resume)).items():
                print(f"{name} leads for {seconds:.0f} s of {LONGEST_S} s of silence, on a Lease of {DURATION_S} s")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--read"]:
        began, count = time.process_time(), asyncio.run(READERS[sys.argv[2]]())
        cpu_s, peak_mib = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"| {sys.argv[2]} | {count:,} | {cpu_s:.1f} s | {peak_mib:.0f} MiB |")
    else:
        main()
