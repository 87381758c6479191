"""What a decision asks about nodes, which know more than a sum of units: memory, labels and what the scheduler did."""

from typing import Protocol


class Fitting(Protocol):
    """The room that is left on the nodes while one decision starts rows of `Snapshot.waiting`, by their index."""

    def admit(self, row: int, *, is_due: bool) -> bool:
        """Takes room for the row if the nodes have it or may be about to, and always if it is due."""

    def admit_part(self, row: int) -> float:
        """The same for a row whose pods may start one by one. It gives the share of them that may."""

    def could_use(self, row: int) -> float:
        """How many of the units that are free now are of use to the row."""


class Nodes(Protocol):
    def fitting(self) -> Fitting:
        """A fresh one, with no row admitted."""
