import numpy as np
import pytest

from cics_engine.control.shares import split
from tests.support.snapshots import HOUR, MIDNIGHT, running, snapshot, waiting


def shares(budget, used, held, *, piece=1, weights=None, guaranteed=None, ceilings=None, whole=False, **given):
    """One running and one waiting row for each tenant. Earlier tenants have waited longer."""
    count = len(used)
    queue = waiting(*[(n, cores, MIDNIGHT + n * HOUR) for n, cores in enumerate(held) if cores])
    pieces = np.minimum(np.broadcast_to(piece, count)[queue.tenant], queue.amount)
    seen = snapshot(
        tenants=tuple(map(str, range(count))),
        running=running(*[(n, cores, MIDNIGHT, MIDNIGHT) for n, cores in enumerate(used) if cores]),
        waiting=type(queue)(**vars(queue) | {"piece": pieces}),
        ceilings=None if ceilings is None else np.array(ceilings, dtype=float),
    )
    optional = {name: np.array(given[name], dtype=float) if name in given else None for name in ("wanted", "previous")}
    return split(
        budget,
        seen,
        weights=np.ones(count) if weights is None else np.array(weights, dtype=float),
        whole_units=whole,
        guaranteed=np.zeros(count) if guaranteed is None else np.array(guaranteed, dtype=float),
        **optional,
    )


CASES = {
    "equal demand splits evenly": (90, [0, 0, 0], [99, 99, 99], {}, [30, 30, 30]),
    "a small demand is met and the rest shared": (90, [0, 0, 0], [10, 99, 99], {}, [10, 40, 40]),
    "weights set the proportions": (80, [0, 0], [99, 99], {"weights": [3, 1]}, [60, 20]),
    "a team's own quota frees room for others": (80, [0, 0], [99, 99], {"ceilings": [5, np.inf]}, [5, 75]),
    "an idle cluster spreads its spare room": (80, [0, 0], [0, 0], {"weights": [3, 1]}, [60, 20]),
    "a tenant over its share drains before others grow": (100, [90, 0], [50, 50], {}, [50, 10]),
    "usage over the budget leaves no room": (30, [80, 0], [0, 50], {}, [15, 0]),
    "due work comes first": (50, [0, 0], [45, 99], {"guaranteed": [45, 0]}, [45, 5]),
    "a pod larger than its share gets in": (10, [0, 0], [50, 8], {"piece": [1, 8]}, [2, 8]),
    "room is saved up for a large pod": (10, [6, 0], [50, 8], {"piece": [1, 8]}, [2, 4]),
    "a pod larger than the budget holds nobody up": (10, [0, 0], [50, 30], {"piece": [1, 30]}, [5, 5]),
    "free room is not cut too small to use": (20, [16, 0, 0], [0, 4, 4], {"piece": 4}, [12, 4, 0]),
    "a shut tenant gets nothing and its load counts": (50, [20, 0], [9, 9], {"wanted": [0, np.inf]}, [0, 30]),
    "a plan can let part of a queue in": (50, [5, 0], [30, 0], {"wanted": [10, 0]}, [15, 0]),
    "few GPUs go to those that waited longest": (2, [0] * 4, [0, 3, 3, 3], {"whole": True}, [0, 1, 1, 0]),
}


@pytest.mark.parametrize(("budget", "used", "held", "options", "expected"), CASES.values(), ids=CASES)
def test_split(budget, used, held, options, expected):
    assert shares(budget, used, held, **options).tolist() == expected


def test_an_idle_tenant_has_room_beside_a_busy_one():
    assert shares(100, [60, 0], [0, 0])[1] >= 5


def test_a_tenant_that_fills_its_share_with_unseen_demand_gets_more():
    limits = shares(100, [0] * 10, [0] * 10)
    for _ in range(4):
        limits = shares(100, [limits[0]] + [0] * 9, [0] * 10, previous=limits)
    assert limits[0] > 80


@pytest.mark.parametrize(("budget", "whole"), [(2000, False), (100, False), (8, True)])
def test_one_job_among_500_tenants_starts_and_moves_few_shares(budget, whole):
    idle = [0] * 500
    before = shares(budget, idle, idle, whole=whole)
    after = shares(budget, idle, [*idle[1:], 2], piece=2, whole=whole, previous=before)
    assert after[-1] >= 2
    assert (after != before).sum() <= 20


@pytest.mark.parametrize("held", [0, 50])
@pytest.mark.parametrize("drift", [-5, 5])
def test_drift_of_the_budget_moves_few_of_500_shares(held, drift):
    used = [3] * 500
    before = shares(2000, used, [held] * 500, piece=0.1)
    after = shares(2000 + drift, used, [held] * 500, piece=0.1, previous=before)
    assert after.sum() == pytest.approx(2000 + drift)
    assert (after != before).sum() <= 20


@pytest.mark.parametrize("seed", range(4))
def test_any_split_is_within_the_budget_keeps_guarantees_and_settles(seed):
    random = np.random.default_rng(seed)
    for _ in range(150):
        count, whole = int(random.choice([1, 2, 5, 40])), random.random() < 0.3
        digits = 0 if whole else 3
        used, held, previous = (random.exponential(8, (3, count)) * (random.random((3, count)) < 0.6)).round(digits)
        guaranteed = (used + held) * (random.random(count) < 0.1) * (held > 0)
        budget = max(guaranteed.sum(), random.uniform(0, 15 * count))
        options = {
            "piece": random.choice([0, 1, 6], count),
            "weights": random.choice([1e-3, 1, 2, 1e6], count),
            "guaranteed": guaranteed,
            "ceilings": random.choice([4, np.inf, np.inf], count),
            "whole": whole,
        } | ({"wanted": random.choice([0, 3, np.inf], count)} if random.random() < 0.5 else {})
        limits = shares(budget, used, held, previous=previous, **options)

        assert limits.sum() <= budget + 1e-6
        assert np.maximum(limits, used).sum() <= max(budget, np.maximum(used, guaranteed).sum()) + 1e-6
        assert (limits >= guaranteed - 1e-9).all()
        assert limits.tolist() == limits.round(digits).tolist()
        assert shares(budget, used, held, previous=limits, **options).tolist() == limits.tolist()
