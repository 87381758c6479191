"""The PromQL that reads a cluster's past.

Every selector passes through `max by` before it is summed or joined, because a second kube-state-metrics replica or a
second kubelet job exports each series twice.
"""

import re
from dataclasses import dataclass

from cics_engine.spec.shaping import ShapingSpec
from cics_engine.spec.sources import PrometheusHistory
from cics_operator.sources.pool_series import in_units, labelled_nodes, on_pool

# container="" is the pod's total and POD its pause container: either would count the pod again.
_POD_USAGE = """sum by (namespace, pod) (max by (namespace, pod, container, id) (
  rate(container_cpu_usage_seconds_total{container!="",container!="POD",$matchers}[5m])))"""
# Finished pods go on exporting their requests.
_UNFINISHED = 'max by (namespace, pod) (kube_pod_status_phase{phase=~"Pending|Running",$matchers} == 1)'
# A cluster may well have no GPU pod. While kube-state-metrics is up, that is a zero and not a gap.
_OR_NONE = ' or on () 0 * count(kube_pod_status_phase{phase="Running",$matchers})'
# Package and DRAM only: the zones core and uncore lie within package, and psys spans them all.
_KEPLER = """sum by (node) (max by (node, zone, path) (label_replace(
  rate(kepler_node_cpu_joules_total{zone=~"package|dram",$matchers}[5m]), "node", "$1", "node_name", "(.+)")))"""
# Before 0.10 Kepler named the node in `instance`, which a scrape may rename to `exported_instance`.
_OLD_KEPLER_ZONE = """max by (node, zone, mode, package) (label_replace(label_replace(label_replace(
  rate(kepler_node_$zone_joules_total{$matchers}[5m]), "zone", "$zone", "", ""),
  "node", "$1", "instance", "(.+)"), "node", "$1", "exported_instance", "(.+)"))"""
_OLD_KEPLER = f"sum by (node) ({' or '.join(_OLD_KEPLER_ZONE.replace('$zone', z) for z in ('package', 'dram'))})"
# Each MIG slice repeats its GPU's power. The node is in `Hostname`, which later exporters spell `hostname`, unless the
# scrape has named it.
_DCGM = """sum by (node) (max by (node, gpu) (DCGM_FI_DEV_POWER_USAGE{node!="",$matchers} or label_replace(
  label_replace(DCGM_FI_DEV_POWER_USAGE{node="",$matchers}, "node", "$1", "Hostname", "(.+)"),
  "node", "$1", "hostname", "(.+)")))"""
_KEPLER_GPUS = """sum by (node) (max by (node, gpu) (label_replace(
  kepler_node_gpu_watts{$matchers}, "node", "$1", "node_name", "(.+)")))"""
_OLD_KEPLER_GPUS = f"(sum by (node) ({_OLD_KEPLER_ZONE.replace('$zone', 'gpu')}) > 0)"
# A hair under an hour holds exactly twelve steps, whether the server's ranges are closed (2.x) or left-open (3.x).
_HOUR = "[59m:5m]"
_LEAST_STEPS = 4


@dataclass(frozen=True)
class HourlyQueries:
    """Each gives an hour's mean when evaluated at its end. None where nothing can be asked."""

    usage: str | None
    reserved: str | None
    power: str | None
    domain_usage: str | None


def hourly_queries(source: PrometheusHistory, spec: ShapingSpec) -> HourlyQueries:
    """cAdvisor measures CPUs, so another resource has only reservations unless queries are set.

    The user's own queries are taken as they are, whatever the pool.
    """
    own, is_cpu = source.queries, spec.resource == "cpu"
    requests = f"sum by (namespace, pod) ({in_units(spec, _requests)}) * on (namespace, pod) {_UNFINISHED}"
    or_none = f"{_OR_NONE} and on () {labelled_nodes(spec.node_selector)}" if spec.node_selector else _OR_NONE
    by_class = ("priority_class", "namespace, priority_class")
    by_node = _summed(spec, _POD_USAGE, "node", "node")
    queries = {
        "usage": own.usage or (_summed(spec, _POD_USAGE, *by_class) if is_cpu else None),
        "reserved": own.reserved or _summed(spec, requests, *by_class) + ("" if is_cpu else or_none),
        "power": _power(source, spec),
        "domain_usage": own.domain_usage or (by_node if is_cpu and source.domain_label == "node" else None),
    }
    filled = {name: _hourly_mean(_filled(query, source, spec)) if query else None for name, query in queries.items()}
    return HourlyQueries(**filled)


def meter_query(source: PrometheusHistory, spec: ShapingSpec) -> str | None:
    """The present watts of each power domain. None where nothing can be asked."""
    query = _power(source, spec)
    return _filled(query, source, spec) if query else None


def _power(source: PrometheusHistory, spec: ShapingSpec) -> str | None:
    meters = _meters(spec.resource)
    return (source.queries.power or (meters and on_pool(spec, meters))) if source.power == "Measured" else None


def _filled(query: str, source: PrometheusHistory, spec: ShapingSpec) -> str:
    resource, matchers = re.sub(r"\W", "_", spec.resource), ",".join(source.matchers)
    return query.replace("$resource", resource).replace("$matchers", matchers)


def _meters(resource: str) -> str | None:
    """Watts by node, from the first exporter that has any."""
    if resource == "cpu":
        return f"({_KEPLER} > 0) or {_OLD_KEPLER} or {_KEPLER}"
    # Two exporters may have different names for one node, so they are never mixed.
    return f"{_DCGM} or on () {_KEPLER_GPUS} or on () {_OLD_KEPLER_GPUS}" if "nvidia.com" in resource else None


def _requests(resource: str) -> str:
    series = f'kube_pod_container_resource_requests{{{resource}node!="",$matchers}}'
    return f"max by (namespace, pod, container, resource) ({series})"


def _summed(spec: ShapingSpec, by_pod: str, label: str, groups: str) -> str:
    """Takes a label from kube_pod_info. `topk` leaves one row for a pod that was replaced under the same name."""
    pods = on_pool(spec, "kube_pod_info{$matchers}")
    info = f"topk by (namespace, pod) (1, max by (namespace, pod, {label}) ({pods}))"
    return f"sum by ({groups}) ({by_pod} * on (namespace, pod) group_left ({label}) {info})"


def _hourly_mean(query: str) -> str:
    """Divides by the steps at which any series exists: a namespace without pods is at zero, an outage is unknown."""
    # The line breaks end a comment at the end of someone's query.
    steps = f"count_over_time(count({query}\n){_HOUR}) >= {_LEAST_STEPS}"
    return f"sum_over_time(({query}\n){_HOUR}) / on () group_left () ({steps})"
