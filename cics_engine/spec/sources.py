"""Where carbon, prices and history come from."""

from cics_engine.spec.fields import DataKey, ObjectName, Spec


class ConfigMapFile(Spec):
    """A file held in a ConfigMap in the operator's namespace."""

    name: ObjectName
    """The ConfigMap's name."""
    key: DataKey
    """The key that holds the file."""


class CarbonSource(Spec):
    """Where the grid's carbon forecast comes from: exactly one source."""

    config_map: ConfigMapFile | None = None
    """A carbon file."""


class PriceSource(Spec):
    """The price of electricity."""

    config_map: ConfigMapFile | None = None
    """A price file."""


class HistorySource(Spec):
    """Past load from before the operator's own samples."""

    config_map: ConfigMapFile | None = None
    """A history file."""
