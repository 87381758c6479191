"""From watts and usage by power domain to a history that counts nothing twice and stays small."""

from collections.abc import Collection, Mapping

import numpy as np

from cics_engine.files.points import trimmed
from cics_engine.model.arrays import Floats
from cics_engine.model.history import History, PowerDomain
from cics_engine.model.hours import Hourly

MOST_DOMAINS = 10
OTHERS = "(others)"
_LEAST_METERED_SHARE = 0.9


def total(series: Collection[Floats], length: int) -> Floats:
    """The sum of those known in each hour. NaN where none is."""
    stacked = np.array(list(series)).reshape(-1, length)
    return np.where(np.isnan(stacked).all(axis=0), np.nan, np.nansum(stacked, axis=0))


def metered(watts: Mapping[str, Floats], usage: Mapping[str, Floats], hours: range, named: Collection[str]) -> History:
    """Power in the hours whose meters cover the cluster. Domains past the limit, `named` ones first, become one.

    A meter at zero is broken, as Kepler's is on most virtual machines. The sum of the rest would pass for the whole.
    """
    length = len(hours)
    live = {name: np.where(values > 0, values, np.nan) for name, values in watts.items()}
    paired = sorted(live.keys() & usage.keys())
    if paired:
        covered = total([np.where(np.isnan(live[name]), np.nan, usage[name]) for name in paired], length)
        whole = covered >= _LEAST_METERED_SHARE * total(usage.values(), length)
    else:
        whole = ~np.any([values <= 0 for values in watts.values()], axis=0)

    def series(parts: Collection[Floats]) -> Hourly:
        return trimmed(Hourly(hours.start, np.where(whole, total(parts, length), np.nan)))

    apart = [name for name in named if name != OTHERS]
    apart += [name for name in paired if name not in apart][: max(0, MOST_DOMAINS - 1 - len(apart))]
    groups = {name: [name] for name in apart if name in paired} | {OTHERS: [n for n in paired if n not in apart]}
    domains = {
        group: PowerDomain(series([usage[name] for name in names]), series([live[name] for name in names]))
        for group, names in groups.items()
    }
    return History(power_watts=series(live.values()), domains={n: d for n, d in domains.items() if d.watts})
