"""Devices under Dynamic Resource Allocation (DRA), as amounts of a resource like any other.

The devices of a DeviceClass go by the extended resource that the class serves, or else by its key in a ResourceQuota.
"""

import math
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import amount
from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.pods import DeviceClaim, Requests, Shape, requests_of

Record = TypeVar("Record")
Facts = frozenset[tuple[str, str]]
"""A device's driver and its attributes that are text."""

_QUOTA_KEY = ".deviceclass.resource.k8s.io/devices"
_IMPLICIT = "deviceclass.resource.kubernetes.io/"
# The annotations of a claim that Kubernetes made for one pod, whose own spec already tells of those devices.
_GENERATED = ("resource.kubernetes.io/pod-claim-name", "resource.kubernetes.io/extended-resource-claim")
_EQUALITY = re.compile(r"""\s*device\.(?:(driver)|attributes\[["'][^"']+["']\]\.(\w+))\s*==\s*["']([^"']*)["']\s*""")


class DeviceClass(NamedTuple):
    serves: str
    """The extended resource that it stands behind, if any."""
    facts: Facts | None
    """What a device must have to be of this class. None where its selectors are more than equalities."""


class Slice(NamedTuple):
    """The devices that one driver publishes for one node."""

    node: str
    devices: tuple[Facts, ...]


def is_device_key(resource: str) -> bool:
    return resource.endswith(_QUOTA_KEY)


def _parse_class(item: Json) -> DeviceClass:
    expressions = (each["cel"]["expression"] for each in item["spec"].get("selectors") or ())
    found = [_EQUALITY.fullmatch(part) for expression in expressions for part in expression.split("&&")]
    facts = frozenset((each[1] or each[2], each[3]) for each in found if each)
    return DeviceClass(item["spec"].get("extendedResourceName", ""), facts if all(found) else None)


def _parse_slice(item: Json) -> Slice | None:
    """None for devices that belong to no single node."""
    spec = item["spec"]
    if not spec.get("nodeName"):
        return None
    devices = _whole_devices(each.get("basic", each) for each in spec.get("devices") or ())
    return Slice(sys.intern(spec["nodeName"]), tuple(_facts_of(device, spec["driver"]) for device in devices))


def _whole_devices(devices: Iterable[Json]) -> list[Json]:
    """Without the partitions that a device could be cut into, which would count it again."""
    ways = defaultdict[object, list[Json]](list)
    for number, device in enumerate(devices):
        consumed = device.get("consumesCounters")
        ways[consumed[0]["counterSet"] if consumed else number].append(device)
    return [max(each, key=_consumption) for each in ways.values()]


def _consumption(device: Json) -> float:
    counters = (counter for each in device.get("consumesCounters") or () for counter in each["counters"].values())
    return sum(amount(counter["value"]) for counter in counters)


def _facts_of(device: Json, driver: str) -> Facts:
    attributes = (device.get("attributes") or {}).items()
    texts = {name.rpartition("/")[2]: value["string"] for name, value in attributes if "string" in value}
    return frozenset((sys.intern(name), sys.intern(text)) for name, text in (texts | {"driver": driver}).items())


def _requested(spec: Json, allocated: Mapping[str, int]) -> Requests:
    """By quota key, the devices of a claim's spec. Infinity stands for all that a node has.

    `allocated` counts the devices that each request was given. Before that, the first of several choices counts.
    """
    counts = defaultdict[str, float](float)
    for asked in (spec.get("devices") or {}).get("requests") or ():
        choices = {f"{asked['name']}/{each['name']}": each for each in asked.get("firstAvailable") or ()}
        choices = choices or {asked["name"]: asked.get("exactly", asked)}
        name = next((name for name in choices if name in allocated), next(iter(choices)))
        chosen = choices[name]
        count = math.inf if chosen.get("allocationMode") == "All" else chosen.get("count", 1)
        # Access for monitoring takes no device from anyone.
        if not chosen.get("adminAccess"):
            counts[chosen["deviceClassName"] + _QUOTA_KEY] += allocated.get(name, count)
    return tuple(counts.items())


def _parse_claim(item: Json) -> Requests | None:
    if any(key in _GENERATED for key in item["metadata"].get("annotations", ())):
        return None
    results = item.get("status", {}).get("allocation", {}).get("devices", {}).get("results", ())
    return _requested(item["spec"], Counter(each["request"] for each in results))


def _parse_template(item: Json) -> Requests:
    return _requested(item["spec"]["spec"], {})


def _kind(plural: str, parse: Callable[[Json], Record | None]) -> Kind[Record]:
    return Kind(f"/apis/resource.k8s.io/v1/{plural}", parse, optional=True, any_version=True)


DEVICE_CLASSES = _kind("deviceclasses", _parse_class)
SLICES = _kind("resourceslices", _parse_slice)
CLAIMS = _kind("resourceclaims", _parse_claim)
CLAIM_TEMPLATES = _kind("resourceclaimtemplates", _parse_template)


@dataclass(frozen=True, eq=False)
class Devices:
    """A cluster's records of those kinds, by key."""

    classes: Mapping[str, DeviceClass] = field(default_factory=dict)
    slices: Mapping[str, Slice] = field(default_factory=dict)
    claims: Mapping[str, Requests] = field(default_factory=dict)
    templates: Mapping[str, Requests] = field(default_factory=dict)
    sharers: Mapping[str, int] = field(default_factory=dict)
    """For each ResourceClaim, how many pods name it."""

    def name_of(self, resource: str) -> str:
        """The one name under which a resource is counted, of the three that a class's devices can have."""
        if not (is_device_key(resource) or resource.startswith(_IMPLICIT)):
            return resource
        name = resource.removesuffix(_QUOTA_KEY).removeprefix(_IMPLICIT)
        known = self.classes.get(name)
        return known.serves if known and known.serves else name + _QUOTA_KEY

    def demand(self, shape: Shape, together: int = 0) -> Mapping[str, float]:
        """All that a pod asks for, with its devices. Pods split a claim that they share.

        `together` is their number, where they do not exist yet.
        """
        requests = requests_of(shape)
        if not (shape.claims or self.classes):
            return requests
        demand = defaultdict[str, float](float)
        for resource, requested in requests.items():
            demand[self.name_of(resource)] += requested
        for claim in shape.claims:
            sharers = (together or self.sharers.get(claim.key, 1)) if claim.is_shared else 1
            for key, count in self.asked_in(claim) or ():
                name = self.name_of(key)
                demand[name] += (self._most_on_a_node(name) if count == math.inf else count) / sharers
        return dict(demand)

    def asked_in(self, claim: DeviceClaim) -> Requests | None:
        """None if there is no such object."""
        return (self.claims if claim.is_shared else self.templates).get(claim.key)

    @cached_property
    def names(self) -> frozenset[str]:
        """Those under which the devices of some class are counted."""
        return frozenset(self.name_of(name + _QUOTA_KEY) for name in self.classes)

    @cached_property
    def offered(self) -> dict[str, Counter[str]]:
        """By node, its devices of each class whose selectors we can judge."""
        judged = {self.name_of(name + _QUOTA_KEY): each.facts for name, each in self.classes.items()}
        offered = defaultdict[str, Counter[str]](Counter)
        for node, devices in self.slices.values():
            for name, facts in judged.items():
                if facts is not None and (count := sum(facts <= device for device in devices)):
                    offered[node][name] += count
        return dict(offered)

    def _most_on_a_node(self, name: str) -> float:
        return max((counts[name] for counts in self.offered.values()), default=0) or 1
