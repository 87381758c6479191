"""Our own custom resources."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from http import HTTPStatus
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from cics_engine.errors import InputError
from cics_engine.model._plain import Cause, rfc3339
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.api import Api, ApiError, Json

GROUP, VERSION = "cics.dev", "v1alpha1"
SHAPINGS = f"/apis/{GROUP}/{VERSION}/clustershapings"
CAMPUSES = f"/apis/{GROUP}/{VERSION}/campuses"
POWER_LIMITS = f"/apis/{GROUP}/{VERSION}/powerlimits"
PAUSE_ANNOTATION = "cics.dev/paused-until"

Model = TypeVar("Model", bound=BaseModel)


def parse_spec(item: Json, model: type[Model]) -> Model | Cause:
    """The API server has checked the spec, but perhaps against an older CRD."""
    try:
        return model.model_validate(item.get("spec"))
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        return Cause("InvalidSpec", f"{'.'.join(map(str, ('spec', *first['loc'])))}: {first['msg']}")


async def read_power_limits(api: Api) -> list[Json]:
    """None are found by an account whose role is from before there were any."""
    try:
        return await api.items(POWER_LIMITS)
    except ApiError as error:
        if error.status != HTTPStatus.FORBIDDEN:
            raise
        return []


def seniority(item: Json) -> tuple[str, str]:
    """Sorts older first. Creation times are whole seconds, so the name breaks ties."""
    return item["metadata"]["creationTimestamp"], item["metadata"]["name"]


@dataclass(frozen=True, eq=False)
class Shaping:
    """A ClusterShaping as the API server last gave it."""

    item: Json

    @property
    def name(self) -> str:
        return str(self.item["metadata"]["name"])

    @property
    def uid(self) -> str:
        return str(self.item["metadata"]["uid"])

    @property
    def status(self) -> Json:
        return dict(self.item.get("status") or {})

    @property
    def home(self) -> str:
        """The namespace of the operator that tends it. Empty until one has."""
        return str(self.status.get("operatorNamespace", ""))

    @property
    def is_remote(self) -> bool:
        """Whether it names another cluster. That can be told of a spec that is not valid, too."""
        return bool(self.item["spec"].get("cluster"))

    @cached_property
    def spec(self) -> ShapingSpec | Cause:
        """The spec, with a seed of its own in place of the default, so that a fleet's control days are independent."""
        spec, uid = parse_spec(self.item, ShapingSpec), self.item["metadata"].get("uid")
        if isinstance(spec, Cause) or not (uid and spec.experiment) or spec.experiment.seed:
            return spec
        experiment = spec.experiment.model_copy(update={"seed": zlib.crc32(str(uid).encode()) >> 1})
        return spec.model_copy(update={"experiment": experiment})

    @cached_property
    def seniority(self) -> tuple[str, str]:
        return seniority(self.item)

    def asks_the_same_as(self, item: Json) -> bool:
        """Whether a later version of it has the same spec and annotations."""
        return all(self.item["metadata"].get(key) == item["metadata"].get(key) for key in ("generation", "annotations"))

    def updated(self, item: Json) -> "Shaping":
        """A later version of it. While the spec is the same it stays the same object, which is quick to compare."""
        later = Shaping(item)
        if self.asks_the_same_as(item):
            vars(later)["spec"] = self.spec
        return later

    def pause(self, now: datetime) -> Cause | None:
        """Whoever set the annotation wanted the limits gone, so one that cannot be read pauses too."""
        text = self.item["metadata"].get("annotations", {}).get(PAUSE_ANNOTATION)
        if not text:
            return None
        try:
            until = datetime.fromisoformat(text.strip().upper())
            if until.tzinfo:
                return Cause("PausedByAnnotation", f"Paused until {rfc3339(until)}") if now < until else None
        except (ValueError, OverflowError):
            pass
        return Cause(
            "UnreadablePause", f"Paused until {PAUSE_ANNOTATION} is removed or is a time such as 2026-01-05T18:00:00Z"
        )


def pause_command(name: str, until: datetime) -> str:
    return f"kubectl annotate clustershaping {name} {PAUSE_ANNOTATION}={rfc3339(until)} --overwrite"


def homes_of(shapings: Iterable[Shaping]) -> set[str]:
    """The namespaces of the operators that tend these."""
    return {shaping.home for shaping in shapings if shaping.home}


async def find_shapings(api: Api, name: str | None) -> list[Shaping]:
    """For commands: the named ClusterShaping, or all. Finding none is bad input."""
    found = [Shaping(item) for item in await api.items(SHAPINGS)]
    chosen = [shaping for shaping in found if name in (None, shaping.name)]
    if not found and await api.get(f"/apis/{GROUP}/{VERSION}") is None:
        raise InputError("ClusterShaping", "the cluster has no such kind, so cics is not installed: install its chart")
    if not chosen:
        others = f"there is: {', '.join(shaping.name for shaping in found)}" if found else "the cluster has none"
        raise InputError(f"ClusterShaping {name}" if name else "ClusterShaping", f"not found; {others}")
    return chosen
