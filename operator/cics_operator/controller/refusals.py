"""The tenants in which our releases keep failing. Nothing more is held there, since it could not be let go either."""

import time
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass
from http import HTTPStatus

from cics_operator.cluster.fields import brief
from cics_operator.enforcers.holds import REFUSED
from cics_operator.enforcers.writing import Unreleased
from cics_operator.observe.findings import Finding
from cics_operator.observe.members import Member

# A webhook that is being rolled out fails for less than this.
_PATIENCE_S, _LEAST_PASSES = 10.0, 3
# An error that may pass by itself, such as a timeout, gets longer.
_PATIENCE_IF_PASSING_S = 120.0
_ONLY_BUSY = (HTTPStatus.CONFLICT, HTTPStatus.TOO_MANY_REQUESTS)
# Once the refused work has been deleted, only holding more can show whether the cause is gone.
_TRY_AGAIN_S = 3600.0
_REMEDY = "exempt this write from the admission policy or webhook that refuses it, or give cics the right to make it"


@dataclass(frozen=True)
class _Streak:
    first_at: float
    last_at: float
    passes: int
    example: Unreleased

    @property
    def is_lasting(self) -> bool:
        error = self.example.error
        patience_s = _PATIENCE_IF_PASSING_S if error and error.is_passing else _PATIENCE_S
        return self.passes >= _LEAST_PASSES and self.last_at - self.first_at >= patience_s

    def is_over(self, now: float) -> bool:
        quiet_s = _TRY_AGAIN_S if self.is_lasting else 2 * _PATIENCE_S
        return self.example.is_released() or now - self.last_at > quiet_s


class Refusals:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._streaks: dict[str, _Streak] = {}

    def note(self, unreleased: Iterable[Unreleased]) -> None:
        """Takes in what one pass could not let go. An API server that is only busy refuses nothing."""
        now = self._clock()
        refused = [each for each in unreleased if each.error and each.error.status not in _ONLY_BUSY]
        # One example for each tenant, and the same one from pass to pass.
        examples = {each.tenant: each for each in sorted(refused, key=lambda each: str(each.error))}
        self._streaks = {t: each for t, each in self._streaks.items() if t in examples or not each.is_over(now)}
        for tenant, example in examples.items():
            streak = self._streaks.get(tenant) or _Streak(now, now, 0, example)
            self._streaks[tenant] = _Streak(streak.first_at, now, streak.passes + 1, example)

    @property
    def findings(self) -> tuple[Finding, ...]:
        errors = {tenant: streak.example.error for tenant, streak in self._streaks.items() if streak.is_lasting}
        return tuple(
            Finding(REFUSED, tenant, f"Held work cannot be let go ({brief(str(errors[tenant]))})", _REMEDY, blocks=True)
            for tenant in sorted(errors)
        )


def failing_namespaces(unreleased: Mapping[Member, Unreleased], before: Set[str]) -> set[str]:
    """The namespaces in which a release has just failed, or did earlier and there was no time to try again."""
    return {member.namespace for member, each in unreleased.items() if each.error or member.namespace in before}
