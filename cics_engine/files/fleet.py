"""A fleet described in one YAML file: its campuses, its clusters and their files."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field

from cics_engine.dayahead.planner import ClusterInputs
from cics_engine.errors import InputError
from cics_engine.files.carbon import read_carbon
from cics_engine.files.history import read_history
from cics_engine.files.manifests import load_yaml, read_settings, validated
from cics_engine.files.series import read_price
from cics_engine.model.hours import Hourly
from cics_engine.model.snapshot import Carbon
from cics_engine.spec.fields import Quantity, Spec
from cics_engine.spec.files import ReadOptions

MOST_CLUSTERS = 20_000
# One campus is one programme, whose time grows faster than its size.
MOST_CAMPUS_CLUSTERS = 500
Name = Annotated[str, Field(min_length=1, max_length=253)]


class File(ReadOptions):
    path: Path
    """Relative to the fleet file."""


FileOrPath = Annotated[File, BeforeValidator(lambda value: {"path": value} if isinstance(value, str) else value)]


class ClusterEntry(Spec):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: Name
    history: FileOrPath
    carbon: FileOrPath
    price: FileOrPath | None = None
    capacity: Quantity | None = None
    """Default: that of its manifest."""
    shaping: Path | None = None
    """Its ClusterShaping manifest."""
    campus: Name | None = None


class CampusEntry(Spec):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: Name
    contract_watts: float = Field(gt=0, le=1e12)


class _Fleet(Spec):
    campuses: tuple[CampusEntry, ...] = ()
    clusters: tuple[ClusterEntry, ...] = Field(min_length=1, max_length=MOST_CLUSTERS)


class LogEntry(Spec):
    """A cluster of a fleet to backtest. Its name is that of a folder in the results."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: str = Field(max_length=200, pattern=r"^\w[-\w. ]*$")
    jobs: FileOrPath
    carbon: FileOrPath
    service: FileOrPath | None = None
    forecasts: FileOrPath | None = None
    price: FileOrPath | None = None
    capacity: Quantity | None = None


class _Logs(Spec):
    # As many as MultiKueue can nominate.
    clusters: tuple[LogEntry, ...] = Field(min_length=1, max_length=20)


def located(file: File, fleet: Path, options: ReadOptions) -> tuple[Path, ReadOptions]:
    """A file of a fleet, and how to read it: by its entry, and otherwise by `options`."""
    own: dict[str, Any] = {name: getattr(file, name) for name in file.model_fields_set - {"path"}}
    return fleet.parent / file.path, options.model_copy(update=own)


def read_fleet_logs(path: Path) -> tuple[LogEntry, ...]:
    """The clusters of a fleet to backtest."""
    clusters = validated(_Logs, _document(path), str(path)).clusters
    for name, count in Counter(entry.name.casefold() for entry in clusters).items():
        if count > 1 or name in ("summary.json", "report.html"):
            raise InputError(str(path), f"{name!r} names more than one cluster or result")
    return clusters


def _document(path: Path) -> Any:
    documents = load_yaml(path)
    if len(documents) != 1:
        raise InputError(str(path), f"needs one YAML document with a list of clusters, and has {len(documents)}")
    return documents[0]


@dataclass(frozen=True)
class Site:
    """What is planned in one programme: a campus, or a cluster that is in none. It only names its files."""

    fleet: Path
    campus: CampusEntry | None
    entries: tuple[ClusterEntry, ...]

    def read(self, options: Mapping[str, ReadOptions], shaping: Path | None) -> list[ClusterInputs]:
        """`options` (by kind of file) and `shaping` apply where an entry has none of its own."""

        def source(file: File, kind: str) -> tuple[Path, ReadOptions]:
            return located(file, self.fleet, options[kind])

        clusters = []
        # The clusters of a campus mostly share a grid.
        grids: dict[str, Carbon] = {}
        for entry in self.entries:
            settings = read_settings(self.fleet.parent / entry.shaping if entry.shaping else shaping)
            if not (capacity := entry.capacity or settings.capacity):
                raise InputError(str(self.fleet), f"cluster {entry.name!r} needs a capacity, here or in its manifest")
            if (grid := entry.carbon.model_dump_json()) not in grids:
                grids[grid] = read_carbon(*source(entry.carbon, "carbon"))
            price = read_price(*source(entry.price, "price"), costs=settings.costs) if entry.price else Hourly()
            history = read_history(*source(entry.history, "history"))
            clusters.append(ClusterInputs(settings, history, grids[grid], capacity, price))
        return clusters


def read_fleet(path: Path) -> list[Site]:
    """The campuses that have clusters, in the file's order, and then the clusters that are in none."""
    fleet = validated(_Fleet, _document(path), str(path))
    for kind, entries in (("campuses", fleet.campuses), ("clusters", fleet.clusters)):
        for name, count in Counter(entry.name for entry in entries).items():
            if count > 1:
                raise InputError(str(path), f"{count} {kind} are named {name!r}")

    members: dict[str | None, list[ClusterEntry]] = {campus.name: [] for campus in fleet.campuses} | {None: []}
    for index, cluster in enumerate(fleet.clusters):
        if cluster.campus not in members:
            raise InputError(str(path), f"clusters[{index}].campus: {cluster.campus!r} is not listed under campuses")
        members[cluster.campus].append(cluster)
    for campus in fleet.campuses:
        if (count := len(members[campus.name])) > MOST_CAMPUS_CLUSTERS:
            cause = f"campus {campus.name!r} has {count:,} clusters; the most is {MOST_CAMPUS_CLUSTERS}"
            raise InputError(str(path), cause)
    sites = [Site(path, campus, tuple(members[campus.name])) for campus in fleet.campuses if members[campus.name]]
    return sites + [Site(path, None, (cluster,)) for cluster in members[None]]
