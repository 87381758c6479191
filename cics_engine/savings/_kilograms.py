"""Carbon that has been given its watts."""

from typing import NamedTuple, Self


class Kilograms(NamedTuple):
    saved: float = 0.0
    batch: float = 0.0
    """What finished batch work emitted."""
    cluster: float = 0.0
    saved_by_place: float = 0.0

    def plus(self, other: Self) -> Self:
        return type(self)(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))

    def less(self, other: Self) -> Self:
        return type(self)(*(ours - theirs for ours, theirs in zip(self, other, strict=True)))

    def saving(self) -> tuple[float, float, float]:
        """In kg, and in percent of what batch work and the whole cluster would have emitted unshaped."""
        batch, cluster = self.batch + self.saved, self.cluster + self.saved
        batch_pct = 100 * self.saved / batch if batch else 0.0
        cluster_pct = 100 * self.saved / cluster if cluster else 0.0
        return _tidy(self.saved), _tidy(batch_pct), _tidy(cluster_pct)


def _tidy(value: float) -> float:
    """Rounding errors are not savings, and zero has no sign."""
    return round(value, 6) + 0.0
