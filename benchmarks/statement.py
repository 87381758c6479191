"""Times `cics statement` on 25 months of 500 tenants, on a real API server. Usage: python -m benchmarks.statement"""

import asyncio
import base64
import os
import subprocess
import sys
import time
from datetime import UTC, datetime

from cics_operator.cluster.api import Api
from cics_operator.cluster.credentials import own_credentials
from tests.support.control_plane import ControlPlane
from tests.support.statements import store_months

TENANTS, MONTHS = 500, 25


async def store(namespace):
    tenants = [f"a-team-with-a-long-name-{number}" for number in range(TENANTS)]
    async with Api(own_credentials()) as api:
        await store_months(api, namespace, "batch", tenants, first=datetime(2024, 1, 1, tzinfo=UTC), count=MONTHS)


def main():
    with ControlPlane() as plane:
        os.environ["KUBECONFIG"] = str(plane.kubeconfig)
        namespace = plane.kube.add_namespace("cics-system")
        asyncio.run(store(namespace))
        maps = plane.kube.list("ConfigMap", namespace, labels="cics.dev/state=statement")
        largest = max(len(base64.b64decode(item["binaryData"]["state.json.gz"])) for item in maps)
        print(f"{len(maps)} ConfigMaps of up to {largest / 1024:.0f} KiB")
        for output in ("text", "csv", "json"):
            began = time.monotonic()
            printed = subprocess.check_output([sys.executable, "-m", "cics_operator", "statement", "-o", output])
            print(f"{output}: {len(printed.splitlines()):,} lines in {time.monotonic() - began:.1f} s")


if __name__ == "__main__":
    main()
