"""Reading and writing the fields that many kinds of object share."""

import sys
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from cics_engine.spec.fields import parse_quantity
from cics_operator.cluster.api import Json

SHAPING_LABEL = "cics.dev/shaping"
QUEUE_LABEL = "kueue.x-k8s.io/queue-name"
KUEUE_LABELS = (QUEUE_LABEL, "kueue.x-k8s.io/podset")
"""A pod with one of these has quota in Kueue, which it would keep from others while we held it."""
_LONGEST_MESSAGE = 200
_LONGEST_ANNOTATION = 2000

amount = lru_cache(maxsize=4096)(parse_quantity)


class Reference(NamedTuple):
    """What it takes to read an object, or to record an event about it."""

    api_version: str
    kind: str
    namespace: str
    name: str
    uid: str

    def __str__(self) -> str:
        return f"{self.kind} {self.namespace}/{self.name}"


def owned_by(metadata: Json) -> Reference | None:
    """The object's controller or, failing that, its first owner."""
    if not (owner := controller_of(metadata) or next(iter(metadata.get("ownerReferences", ())), {})):
        return None
    parts = owner.get("apiVersion", ""), owner["kind"], metadata["namespace"], owner["name"], owner["uid"]
    return _reference(*parts)


@lru_cache(maxsize=2048)
def _reference(*parts: str) -> Reference:
    """One object for all the pods of an owner."""
    return Reference(*map(sys.intern, parts))


def amounts(resources: Json | None) -> dict[str, float]:
    """A list of resources, such as a container's requests, in numbers."""
    return {sys.intern(name): amount(value) for name, value in (resources or {}).items()}


def quantity(value: float) -> str:
    """In the API server's own spelling, to the millicore."""
    thousandths = round(value * 1000)
    return f"{thousandths}m" if thousandths % 1000 else str(thousandths // 1000)


def seconds(timestamp: str) -> float:
    return datetime.fromisoformat(timestamp).timestamp()


def brief(message: str) -> str:
    """Another controller's message as one short line that is safe to print."""
    text = " ".join("".join(character if character.isprintable() else " " for character in message[:1000]).split())
    return sys.intern(text.rstrip(".") if len(text) <= _LONGEST_MESSAGE else f"{text[:_LONGEST_MESSAGE]}...")


def annotation(metadata: Json, key: str, default: str = "") -> str:
    """One of our own annotations. Its object's owner can write it too, so no more is kept than we would write."""
    return sys.intern((metadata.get("annotations") or {}).get(key, default)[:_LONGEST_ANNOTATION])


def controller_of(metadata: Json) -> Json:
    """The owner reference of the object's controller; empty if it has none."""
    return next((owner for owner in metadata.get("ownerReferences", ()) if owner.get("controller")), {})


def true_conditions(item: Json) -> dict[str, Json]:
    return {c["type"]: c for c in item.get("status", {}).get("conditions") or () if c["status"] == "True"}


def owner_reference(owner: Json) -> Json:
    """The reference alone: a child that copied its owner's labels would be pruned by GitOps tools."""
    metadata = owner["metadata"]
    return {"apiVersion": owner["apiVersion"], "kind": owner["kind"], "name": metadata["name"], "uid": metadata["uid"]}
