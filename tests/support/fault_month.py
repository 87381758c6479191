"""Simulated days of batch work on a real control plane, with seeded faults and a check after every hour."""

import math
import random
import sys
import time
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial

from prometheus_client.parser import text_string_to_metric_families

from tests.support.faults import DOUBTFUL, FAULTS, FORGETFUL, REPLANNING
from tests.support.kube import KubeError, condition, eventually, pod, priority_class, unique
from tests.support.month_enforcers import Quotas
from tests.support.month_jobs import HOUR, Jobs, cpu_of, run_of
from tests.support.month_work import SCALED_JOBS, WORK
from tests.support.neighbours import NEIGHBOURS
from tests.support.providers import sunny_day
from tests.support.stage import LABEL, generated_history, hour_start

# Time moves by whole hours, so a Job that is let in an hour before this has lost 12 of them.
MAX_DELAY_HOURS = 12.5
_CLEANEST_HOUR = 12


@dataclass
class Tally:
    recoveries_s: dict = field(default_factory=lambda: defaultdict(list))
    """By kind of fault, the real time from its end until every limit was right."""
    reasons: Counter = field(default_factory=Counter)
    delays_h: list = field(default_factory=list)
    """For each run, the hours in which it lacked a pod."""
    work: Counter = field(default_factory=Counter)
    """How many runs there were of each kind."""
    paused_jobs: int = 0
    stranded: list = field(default_factory=list)
    promises: Counter = field(default_factory=Counter)
    """How often each was put to the test."""
    broken: dict = field(default_factory=lambda: defaultdict(list))
    left_behind: list = field(default_factory=list)
    wrong: list = field(default_factory=list)
    """Each hour in which the right limits did not return, or a plan or history was lost."""

    @property
    def failures(self):
        broken = [f"{promise}: {case}" for promise, cases in self.broken.items() for case in cases]
        return self.stranded + broken + self.left_behind + self.wrong


class Month:
    """One ClusterShaping for each strategy. Every fault lasts across the start of an hour.

    The cluster needs at least two nodes, so that it can lose one.
    """

    def __init__(self, rig, stage, providers, seed, enforcer=None):
        self.enforcer = enforcer or Quotas(rig.kube)
        self.rig, self.stage, self.providers, self.kube = rig, stage, providers, rig.kube
        # Apart, so that how often a fault draws does not change the work or the order of the faults.
        self._work, self._draws, self.random = (random.Random(f"{seed}/{part}") for part in range(3))
        self.now, self.tally = hour_start(rig.clock()), Tally()
        self.adaptive, self.day_ahead = unique("adaptive"), unique("day-ahead")
        self.teams = {self.adaptive: [], self.day_ahead: []}
        self.jobs, self._planned, self._faults = Jobs(self), [], []
        self.unshaped, self.stuck = [], []
        """Teams that run a service in scope, and teams with a Job that cannot run."""
        self._excused_until = {}

    def run(self, hours, faults, kinds=FAULTS | NEIGHBOURS):
        """Each kind once, as far as `faults` goes, and the rest by weight."""
        drawn = list(kinds)[:faults]
        drawn += self._draws.choices(list(kinds), list(kinds.values()), k=faults - len(drawn))
        schedule = dict(zip(self._draws.sample(range(hours), faults), drawn, strict=True))
        self._set_up()
        for hour in range(hours):
            if hour % 24 == 0:
                print(f"day {hour // 24 + 1}, failures so far: {self.tally.failures[:9]}", file=sys.stderr, flush=True)
            self._submit()
            self._suffer(schedule[hour]) if hour in schedule else self._pass_hour()
        for _ in range(96):
            if self._planned or not self.jobs.are_done:
                self._pass_hour()
        self._wind_up()
        return self.tally

    def tick(self):
        """Starts the next hour without waiting for the operator."""
        self.jobs.end_hour()
        self.now += HOUR
        self.rig.clock.set(self.now + timedelta(seconds=1))
        self.jobs.begin_hour()

    def later(self, hours, action):
        self._planned.append((self.now + hours * HOUR, action))

    def promise(self, name, check):
        """Notes that a promise was put to the test, and whether `check` found it broken."""
        self.tally.promises[name] += 1
        try:
            check()
        except (AssertionError, LookupError, KubeError) as error:
            self.tally.broken[name].append(f"{self.now:%FT%H}: {error!r}")

    def excuse(self, reason, *, hours):
        """Lets DayAhead give this reason for not shaping, for as long as its cause can last."""
        self._excused_until[reason] = self.now + hours * HOUR

    def any_team(self):
        return self.random.choice(self._all_teams())

    def add_team(self, shaping):
        return self.kube.add_namespace(unique("team"), {LABEL: shaping})

    def start_inflexible_pod(self):
        """In a shaped namespace, and larger than most of its limits."""
        urgent = pod(unique("urgent"), self.any_team(), 4, priority_class=self._high, labels=self.jobs.pod_labels(1))
        self.promise("Inflexible pods are admitted", lambda: self.kube.create(urgent))

    def _all_teams(self):
        return [team for teams in self.teams.values() for team in teams]

    def _set_up(self):
        stage = self.stage
        self.rig.proxy.clock = lambda: self.now
        self.kube.add_crds([SCALED_JOBS])
        self.low, self._high = (stage.add(priority_class(unique("class"), n))["metadata"]["name"] for n in (-1, 1))
        self.services = stage.namespace(flexible=False)
        typical = [sunny_day(self.now.replace(hour=hour)) for hour in range(24)]
        specs = {
            self.adaptive: {"carbon": self.providers.source("neso"), "capacity": None},
            self.day_ahead: {
                "strategy": "DayAhead",
                # Enough for a day on which a cordoned node's service is forecast to stay, with the widest margin.
                "capacity": "4000",
                "carbon": {"typicalDay": typical},
                "history": stage.file(generated_history(self.now, inflexible=10, flexible=14)),
            },
        }
        for name, spec in specs.items():
            self.teams[name] = [self.add_team(name) for _ in range(3)]
            flexible = {"namespaceSelector": {"matchLabels": {LABEL: name}}, "priorityClasses": [self.low]}
            spec |= self.enforcer.spec(self.teams[name], flexible)
            stage.shape(name, slo={"maxDelay": f"{MAX_DELAY_HOURS}h"}, **spec)

    def _submit(self):
        work = self._work
        if work.random() < 0.5:
            unseen = [kind for kind in WORK if kind.__name__ not in self.tally.work]
            (kind,) = unseen[-1:] or work.choices(list(WORK), list(WORK.values()))
            self.tally.work[kind.__name__] += 1
            kind(self, work.choice(self._all_teams()), work)
        if work.random() < 0.25:
            self.start_inflexible_pod()
        self.settle()

    def left_behind(self):
        return [each for name in self.teams for each in self.enforcer.left_behind(name)]

    def settle(self):
        """Lets in what fits, and waits until the operator has seen what is left, so that no hour passes unseen."""

        def backlog_is_seen():
            self.jobs.admit()
            metrics, held = self._metrics(), self.jobs.held()
            for name, team in ((name, team) for name, teams in self.teams.items() for team in teams):
                seen = metrics.get(("cics_tenant_held_units", name, team), 0)
                assert seen >= held[team] if team in self.stuck else seen == held[team], f"{team}: {seen}, {held[team]}"
            # A stuck Job's share of the metric would hide one whose Workload does not exist yet.
            assert not (unanswered := self.enforcer.unanswered(self.jobs.lacking)), f"no answer for {unanswered}"
            return True

        self._expect(backlog_is_seen, "admission")
        # The seconds that Kubernetes' controllers take to let due work in must not be charged as a whole hour.
        with suppress(AssertionError):
            eventually(self._due_work_is_in, 20, 0.15)

    def _due_work_is_in(self):
        if due := [batch for batch, _ in self.jobs.lacking.values() if self._is_due(batch)]:
            self.jobs.admit()
        return not due

    def _end_of_hour(self):
        due = [action for at, action in self._planned if at <= self.now]
        self._planned = [(at, action) for at, action in self._planned if at > self.now]
        for action in due:
            action()
        self.tally.reasons.update(self.stage.status(name)["reason"] for name in self.teams)
        self.settle()
        if self.now.hour == _CLEANEST_HOUR:
            name = "Nobody is held in the cleanest hour" + (" beside a stuck tenant" if self.stuck else "")
            self.promise(name, lambda: eventually(self._nobody_is_held, 30))

    def _nobody_is_held(self):
        self.jobs.admit()
        held = {team: cores for team, cores in self.jobs.held().items() if team in self.teams[self.adaptive]}
        # Unless there is more than the nodes can take.
        running = sum(cpu_of(each["spec"]) for each in self.jobs.pods() if each["spec"].get("nodeName"))
        assert not held or running > 60, held
        return True

    def _pass_hour(self):
        self.tick()
        # The operator looks at the clock five times a second.
        time.sleep(0.25)
        self._expect(self.limits_are_right, "no fault")
        self._end_of_hour()

    def _suffer(self, fault):
        planned = {hour["start"]: hour["vcc"] for hour in self.stage.status(self.day_ahead)["curve"]}
        sampled = {name: self.rig.sampled_hours(name) for name in self.teams}

        def nothing_is_lost():
            for name, hours in sampled.items():
                assert fault in FORGETFUL or hours <= self.rig.sampled_hours(name), f"{name} lost history"
            for hour in () if fault in REPLANNING else self.stage.status(self.day_ahead)["curve"]:
                assert hour["vcc"] == planned.get(hour["start"], hour["vcc"]), "the day's plan changed"
            return True

        self._faults.append((self.now + HOUR, fault))
        try:
            fault(self)
        except (AssertionError, KubeError) as error:
            self.tally.wrong.append(f"{self.now:%FT%H}, during {fault.__name__}: {error!r}")
        ended = time.monotonic()
        self._expect(self.limits_are_right, fault.__name__)
        self.tally.recoveries_s[fault.__name__].append(time.monotonic() - ended)
        self._expect(nothing_is_lost, fault.__name__)
        self._end_of_hour()

    def _expect(self, check, after):
        try:
            eventually(check, 90 if len(self.tally.wrong) < 3 else 5, 0.15)
        except (AssertionError, LookupError, KubeError) as error:
            self.tally.wrong.append(f"{self.now:%FT%H}, after {after}: {error!r}")

    def _metrics(self):
        families = text_string_to_metric_families(self.rig.operator.fetch("/metrics")[1])
        return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}

    def _is_due(self, batch):
        return len(self.jobs.lost_hours[run_of(batch)]) + 1 > MAX_DELAY_HOURS

    def _may_seem_overdue(self, batch):
        """Whether the operator may rightly lift this Job's limit, as it does for one that can wait no longer."""
        lost = self.jobs.lost_hours[run_of(batch)]
        is_in_doubt = any(fault in DOUBTFUL for at, fault in self._faults if lost and at >= lost[0])
        return self._is_due(batch) or (is_in_doubt and batch["metadata"]["name"] in self.jobs.lacking)

    def _is_good(self, shaping, reason):
        """Whether a ClusterShaping may give this reason now. A pause needs a run that was really late."""
        if reason == "SloBreached":
            return any(len(hours) > MAX_DELAY_HOURS for hours in self.jobs.lost_hours.values())
        is_excused = shaping == self.day_ahead and self.now < self._excused_until.get(reason, self.now)
        return reason == "CurveInForce" or is_excused

    def limits_are_right(self):
        metrics = self._metrics()
        pending = [each for each in self.jobs.pods() if not each["spec"].get("nodeName")]
        excused = {batch["metadata"]["namespace"] for batch in self.jobs.unfinished() if self._may_seem_overdue(batch)}
        for name, teams in self.teams.items():
            assert 0 <= metrics["cics_last_pass_timestamp_seconds", name] - self.now.timestamp() < 3600, "no pass"
            status = self.stage.status(name)
            expiries = self.enforcer.expiries(name)
            assert self._is_good(name, status["reason"]), status["message"]
            shaping = status["phase"] == "Shaping"
            assert not shaping or status["curve"][0]["start"] == f"{self.now:%FT%TZ}", "the status is of another hour"
            # Nothing else switches shaping off, and a stuck Job least of all.
            wanted = set(teams) - set(self.unshaped) if shaping else set()
            assert wanted - excused <= expiries.keys() <= wanted, f"{name} limits {list(expiries)}"
            if (limits := self.enforcer.limits(name)) is not None:
                reported = {team: metrics["cics_tenant_limit_units", name, team] for team in limits}
                assert limits == reported, f"{name} has the limits {limits} and reports {reported}"
                unplaced = sum(cpu_of(each["spec"]) for each in pending if each["metadata"]["namespace"] in teams)
                most = metrics["cics_budget_units", name] + unplaced if shaping else math.inf
                assert sum(limits.values()) <= most + 0.001, f"{name} has the limits {limits}, over {most} in all"
            for expires in expiries.values():
                left = datetime.fromisoformat(expires) - self.rig.clock()
                assert timedelta(0) < left <= timedelta(minutes=10), f"a limit expires in {left}"
        return True

    def _wind_up(self):
        def unfinished():
            jobs = (each for team in self._all_teams() for each in self.kube.list("Job", team))
            return [each["metadata"]["name"] for each in jobs if not condition(each, "Complete")]

        with suppress(AssertionError):
            eventually(lambda: not unfinished(), 30, 0.5)
        self.tally.stranded = unfinished()
        self.tally.paused_jobs = len(self.jobs.paused)
        for run in {run_of(batch) for batch in self.jobs.submitted}:
            self.tally.delays_h.append(len(self.jobs.lost_hours[run]))
            self.promise("A run loses at most maxDelay in all", partial(self._within_delay, run))
        for name in self.teams:
            self.kube.delete("ClusterShaping", name)
        with suppress(AssertionError):
            # Until the operator has heard of the deletion, it writes again what the garbage collector removes.
            eventually(lambda: not self.teams.keys() & {key[1] for key in self._metrics() if key[1:]}, 30)
            eventually(lambda: not self.left_behind(), 30)
        self.tally.left_behind += self.left_behind()

    def _within_delay(self, run):
        lost = self.jobs.lost_hours[run]
        faults = [f"{at:%dT%H} {each.__name__}" for at, each in self._faults if lost and lost[0] <= at <= lost[-1]]
        hours = [f"{at:%dT%H}" for at in lost]
        assert len(lost) <= MAX_DELAY_HOURS, f"{run} lost {hours} among {faults}"
