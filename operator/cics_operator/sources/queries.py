"""The PromQL that reads a cluster's past.

Every selector passes through `max by` before it is summed or joined, because a second kube-state-metrics replica or a
second kubelet job exports each series twice.
"""

import re
from dataclasses import dataclass

from cics_engine.spec.sources import PrometheusHistory

# container="" is the pod's total and POD its pause container: either would count the pod again.
_POD_USAGE = """sum by (namespace, pod) (max by (namespace, pod, container, id) (
  rate(container_cpu_usage_seconds_total{container!="",container!="POD",$matchers}[5m])))"""
# Finished pods go on exporting their requests.
_POD_REQUESTS = """sum by (namespace, pod) (max by (namespace, pod, container) (
  kube_pod_container_resource_requests{resource="$resource",node!="",$matchers}))
  * on (namespace, pod) max by (namespace, pod) (kube_pod_status_phase{phase=~"Pending|Running",$matchers} == 1)"""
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


def hourly_queries(spec: PrometheusHistory, resource: str) -> HourlyQueries:
    """cAdvisor and Kepler's defaults measure CPUs, so another resource has only reservations unless queries are set."""
    own, cpu = spec.queries, resource == "cpu"
    by_class = ("priority_class", "namespace, priority_class")

    def finished(query: str | None) -> str | None:
        if query is None:
            return None
        query = query.replace("$resource", re.sub(r"\W", "_", resource)).replace("$matchers", ",".join(spec.matchers))
        return _hourly_mean(query)

    power = own.power or (f"({_KEPLER} > 0) or {_OLD_KEPLER} or {_KEPLER}" if cpu else None)
    by_node = _summed(_POD_USAGE, "node", "node") if cpu and spec.domain_label == "node" else None
    return HourlyQueries(
        usage=finished(own.usage or (_summed(_POD_USAGE, *by_class) if cpu else None)),
        reserved=finished(own.reserved or _summed(_POD_REQUESTS, *by_class) + ("" if cpu else _OR_NONE)),
        power=finished(power if spec.power == "Measured" else None),
        domain_usage=finished(own.domain_usage or by_node),
    )


def _summed(by_pod: str, label: str, groups: str) -> str:
    """Takes a label from kube_pod_info. `topk` leaves one row for a pod that was replaced under the same name."""
    info = f"topk by (namespace, pod) (1, max by (namespace, pod, {label}) (kube_pod_info{{$matchers}}))"
    return f"sum by ({groups}) ({by_pod} * on (namespace, pod) group_left ({label}) {info})"


def _hourly_mean(query: str) -> str:
    """Divides by the steps at which any series exists: a namespace without pods is at zero, an outage is unknown."""
    # The line breaks end a comment at the end of someone's query.
    steps = f"count_over_time(count({query}\n){_HOUR}) >= {_LEAST_STEPS}"
    return f"sum_over_time(({query}\n){_HOUR}) / on () group_left () ({steps})"
