#!/bin/sh
# The first process of the QEMU guest, which makes it a Kubernetes node. The second drive is an archive of its settings,
# and any further one is an image to import.
set -ex
export PATH=/usr/sbin:/usr/bin

mount -t cgroup2 none /sys/fs/cgroup
mkdir -p /dev/shm /var/lib/kubelet /etc/node
mount -t tmpfs none /dev/shm
mount --make-rshared /
tar -xf /dev/vdb -C /etc/node
hostname localhost
ip link set lo up

containerd --config /etc/node/containerd.toml &
until ctr version >/dev/null 2>&1; do sleep 1; done

if [ -e /dev/vdc ]; then
  for drive in /dev/vd[c-z]; do ctr --namespace k8s.io images import "$drive"; done
  sync
  echo "The images are imported"
  exec busybox poweroff -f
fi

# Pods have addresses of QEMU's own network, and the node answers for them there, so nothing needs translating.
ip address add 10.96.0.15/24 dev eth0
ip link set eth0 up
ip route add default via 10.96.0.2
echo 1 > /proc/sys/net/ipv4/conf/eth0/proxy_arp
echo 0 > /proc/sys/net/ipv4/neigh/eth0/proxy_delay

kubelet --config /etc/node/kubelet.json --kubeconfig /etc/node/kubeconfig --node-ip 10.96.0.15
