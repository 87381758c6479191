"""A QEMU guest with containerd and a kubelet. They change cgroups and sysctls, so they never run on the host."""

import hashlib
import io
import json
import subprocess
import tarfile
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

import yaml

from tests.support.binaries import cache_folder, installed
from tests.support.conda import conda_programs
from tests.support.images import IMAGE, Buildah, bootstrapped_debian
from tests.support.processes import Process, free_port

NODE = "localhost"
"""By that name the API server finds the kubelet's forwarded port on loopback."""
# The oldest that the test control plane allows, and the last that supports Debian's containerd.
_KUBELET = "1.34.3"
_PACKAGES = [
    "linux-image-cloud-amd64",
    "containerd",
    "runc",
    "containernetworking-plugins",
    "iproute2",
    "kmod",
    "busybox-static",
]
_INIT, _PAUSE_IMAGE = Path(__file__).with_name("guest_init.sh"), "localhost/pause:test"
# The Service "kubernetes" has this address. QEMU answers at it, so the guest needs no kube-proxy.
_API_SERVER = "10.96.0.1"
_CONTAINERD = f"""version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{_PAUSE_IMAGE}"
cni = {{bin_dir = "/usr/lib/cni", conf_dir = "/etc/node/cni"}}
"""
_POD_NETWORK = {
    "cniVersion": "1.0.0",
    "name": "pods",
    "plugins": [
        {"type": "ptp", "ipam": {"type": "host-local", "subnet": "10.96.0.128/25", "routes": [{"dst": "0.0.0.0/0"}]}}
    ],
}


class Guest:
    """Its disk is kept in the cache. The project's image is built, and imported again only if it has changed."""

    def __init__(self):
        self._root = bootstrapped_debian("debian-guest", "trixie", _PACKAGES)
        recipe = hashlib.sha256(_INIT.read_bytes() + _KUBELET.encode()).hexdigest()[:12]
        self._disk = cache_folder() / f"guest-{recipe}.img"
        if not self._disk.exists():
            self._make_disk()
        buildah = Buildah()
        image_id, imported = buildah.build(), self._disk.with_suffix(".imported")
        if not imported.exists() or imported.read_text() != image_id:
            self._import_images(buildah)
            imported.write_text(image_id)

    def joining(self, plane, log):
        """The guest as a process that joins this control plane. It reaches nothing else, and its writes are dropped."""
        port, kubeconfig = free_port(), yaml.safe_load(plane.kubeconfig.read_text())
        kubeconfig["clusters"][0]["cluster"]["server"] = f"https://{_API_SERVER}"
        files = {
            "kubeconfig": json.dumps(kubeconfig),
            "kubelet.json": json.dumps(_kubelet_configuration(port)),
            "cni/pods.conflist": json.dumps(_POD_NETWORK),
        }
        relay = f"{installed('socat', 'socat')} - TCP:{urlsplit(plane.kube.server).netloc}"
        network = [
            "user,model=virtio-net-pci,restrict=on,net=10.96.0.0/24",
            f"guestfwd=tcp:{_API_SERVER}:443-cmd:{relay}",
            f"hostfwd=tcp:127.0.0.1:{port}-10.96.0.15:{port}",
        ]
        return Process([*self._qemu(_settings(plane.folder, files)), "-snapshot", "-nic", ",".join(network)], log)

    def _make_disk(self):
        for source, name in (
            (conda_programs("kubernetes-node", _KUBELET) / "kubelet", "kubelet"),
            (_INIT, "node-init"),
        ):
            subprocess.run(["install", source, self._root / "usr" / "sbin" / name], check=True)
        unfinished = self._disk.with_suffix(".partial")
        command = [installed("mke2fs", "e2fsprogs"), "-q", "-F", "-t", "ext4", "-d", self._root, unfinished, "20G"]
        subprocess.run(command, check=True)
        unfinished.rename(self._disk)

    def _import_images(self, buildah):
        print("Importing the image into the guest, which takes some minutes.", flush=True)
        sleeping = '--entrypoint=["/busybox", "sleep", "inf"]'
        buildah.assemble(_PAUSE_IMAGE, {"/busybox": self._root / "usr" / "bin" / "busybox"}, sleeping)
        with tempfile.TemporaryDirectory() as scratch:
            archives = {image: Path(scratch, f"{n}.tar") for n, image in enumerate((_PAUSE_IMAGE, IMAGE))}
            for image, archive in archives.items():
                buildah("push", "--quiet", image, f"docker-archive:{archive}:{image}")
            command = [*self._qemu(_settings(Path(scratch), {}), *archives.values()), "-nic", "none"]
            console = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=3600)
        output = (console.stdout + console.stderr).decode(errors="replace")
        if "The images are imported" not in output:
            raise RuntimeError(f"the guest could not import the images:\n{output[-4000:]}")

    def _qemu(self, *archives):
        """The command line, under software emulation so that it runs on any machine."""
        (kernel,), (initrd,) = (self._root.glob(f"boot/{name}-*") for name in ("vmlinuz", "initrd.img"))
        command = [installed("qemu-system-x86_64", "qemu-system-x86"), "-nodefaults", "-no-reboot"]
        command += ["-accel", "tcg,thread=multi", "-cpu", "Westmere", "-smp", "2", "-m", "5G"]
        command += ["-display", "none", "-serial", "stdio", "-device", "virtio-rng-pci"]
        options = "console=ttyS0 quiet panic=-1 mitigations=off net.ifnames=0 root=/dev/vda rw init=/usr/sbin/node-init"
        command += ["-kernel", kernel, "-initrd", initrd, "-append", options]
        command += ["-drive", f"file={self._disk},format=raw,if=virtio,cache=unsafe"]
        for archive in archives:
            command += ["-drive", f"file={archive},format=raw,if=virtio,readonly=on"]
        return command


def _settings(folder, files):
    """The path of an archive with these files, which the guest unpacks into /etc/node."""
    path = folder / "settings.tar"
    with tarfile.open(path, "w") as archive:
        for name, text in (files | {"containerd.toml": _CONTAINERD}).items():
            entry, content = tarfile.TarInfo(name), text.encode()
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return path


def _kubelet_configuration(port):
    return {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "port": port,
        "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
        "authorization": {"mode": "AlwaysAllow"},
        "makeIPTablesUtilChains": False,
        "resolvConf": "",
        "runtimeRequestTimeout": "10m",
    }
