"""Simulated days of batch work on a real control plane, with seeded faults and a check after every hour."""

import random
import sys
import time
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from prometheus_client.parser import text_string_to_metric_families

from cics_engine.spec.fields import parse_quantity
from tests.support.faults import FAULTS, FORGETFUL, REPLANNING
from tests.support.kube import KubeError, condition, eventually, job, pod, priority_class, unique
from tests.support.providers import sunny_day
from tests.support.rig import EXPIRES
from tests.support.stage import LABEL, generated_history, hour_start

HOUR, MAX_DELAY_HOURS = timedelta(hours=1), 12
_RUN_HOURS = "run-hours"
_LIVE = "status.phase!=Succeeded,status.phase!=Failed"


@dataclass
class Tally:
    recoveries_s: dict = field(default_factory=lambda: defaultdict(list))
    """By kind of fault, the real time from its end until every limit was right."""
    reasons: Counter = field(default_factory=Counter)
    waits_h: list = field(default_factory=list)
    jobs: int = 0
    stranded: list = field(default_factory=list)
    inflexible_pods: int = 0
    inflexible_refused: list = field(default_factory=list)
    quotas_left: list = field(default_factory=list)
    wrong: list = field(default_factory=list)
    """Each hour in which the right limits did not return, or a plan or history was lost."""

    @property
    def failures(self):
        return self.stranded + self.inflexible_refused + self.quotas_left + self.wrong


@dataclass
class _Batch:
    job: dict
    cpu: int
    submitted: datetime
    missing: int


class Month:
    """One ClusterShaping for each strategy. Every fault lasts across the start of an hour."""

    def __init__(self, rig, stage, providers, seed):
        self.rig, self.stage, self.providers, self.kube = rig, stage, providers, rig.kube
        # Apart, so that how often a fault draws does not change the work or the order of the faults.
        self._work, self._draws, self.random = (random.Random(f"{seed}/{part}") for part in range(3))
        self.now, self.tally = hour_start(rig.clock()), Tally()
        self.adaptive, self.day_ahead = unique("adaptive"), unique("day-ahead")
        self.teams = {self.adaptive: [], self.day_ahead: []}
        self._held, self._ends = {}, {}
        # Every other reason for not shaping is a failure of the run.
        self._good_reasons = {"CurveInForce", "SloBreached"}

    def run(self, hours, faults, kinds=FAULTS):
        """Each kind once, as far as `faults` goes, and the rest by weight."""
        drawn = list(kinds)[:faults]
        drawn += self._draws.choices(list(kinds), list(kinds.values()), k=faults - len(drawn))
        schedule = dict(zip(self._draws.sample(range(hours), faults), drawn, strict=True))
        self._set_up()
        for hour in range(hours):
            if hour % 24 == 0:
                print(f"day {hour // 24 + 1}, failures so far: {self.tally.failures}", file=sys.stderr, flush=True)
            self._submit()
            self._suffer(schedule[hour]) if hour in schedule else self._pass_hour()
        for _ in range(2 * MAX_DELAY_HOURS):
            if self._held or self._ends:
                self._pass_hour()
        self._wind_up()
        return self.tally

    def tick(self):
        """Starts the next hour without waiting for the operator."""
        self.now += HOUR
        self.rig.clock.set(self.now + timedelta(seconds=1))
        for key, (running, end) in list(self._ends.items()):
            if end <= self.now:
                # The API server may be down. The pod then runs for another hour.
                with suppress(KubeError):
                    self.rig.plane.kubelet.finish(running)
                    self._ends[key] = None
        self._ends = {key: entry for key, entry in self._ends.items() if entry}

    def add_team(self, shaping):
        return self.kube.add_namespace(unique("team"), {LABEL: shaping})

    def start_inflexible_pod(self):
        """In a shaped namespace, and larger than most of its limits."""
        team, name = self.random.choice(self._all_teams()), unique("urgent")
        self.tally.inflexible_pods += 1
        try:
            self.kube.create(pod(name, team, cpu=4, priority_class=self._high, labels={_RUN_HOURS: "1"}))
        except KubeError as error:
            self.tally.inflexible_refused.append(f"{team}/{name}: {error}")

    def _all_teams(self):
        return [team for teams in self.teams.values() for team in teams]

    def _set_up(self):
        stage = self.stage
        self.rig.proxy.clock = lambda: self.now
        self._low, self._high = (stage.add(priority_class(unique("class"), n))["metadata"]["name"] for n in (-1, 1))
        typical = [sunny_day(self.now.replace(hour=hour)) for hour in range(24)]
        specs = {
            self.adaptive: {"carbon": self.providers.source("neso")},
            self.day_ahead: {
                "strategy": "DayAhead",
                "carbon": {"typicalDay": typical},
                "history": stage.file(generated_history(self.now, inflexible=10, flexible=8)),
            },
        }
        for name, spec in specs.items():
            self.teams[name] = [self.add_team(name) for _ in range(3)]
            flexible = {"namespaceSelector": {"matchLabels": {LABEL: name}}, "priorityClasses": [self._low]}
            stage.shape(name, flexible=flexible, slo={"maxDelay": f"{MAX_DELAY_HOURS}h", "pauseFor": "24h"}, **spec)

    def _submit(self):
        work = self._work
        if work.random() < 0.6:
            cpu, pods = work.randint(1, 8), work.choice((1, 1, 2))
            batch = job(unique("batch"), work.choice(self._all_teams()), cpu, pods=pods, priority_class=self._low)
            batch["spec"]["template"]["metadata"]["labels"] = {_RUN_HOURS: str(work.randint(1, 3))}
            self._held[batch["metadata"]["name"]] = _Batch(batch, cpu, self.now, pods)
            self.rig.proxy.date(self.kube.create(batch))
            self.tally.jobs += 1
        if work.random() < 0.25:
            self.start_inflexible_pod()
        self.admit()

    def admit(self):
        """A Job's controller retries within a minute, which is many simulated hours, so those that fit are woken."""
        deadline, woken = time.monotonic() + 10, set()
        while time.monotonic() < deadline:
            self._note_new_pods()
            room = {quota["metadata"]["namespace"]: _room(quota) for quota in self._our_quotas()}
            fitting = [b for b in self._held.values() if b.cpu <= room.get(b.job["metadata"]["namespace"], b.cpu)]
            if not fitting:
                return
            for metadata in (batch.job["metadata"] for batch in fitting):
                if metadata["name"] not in woken:
                    # An edit of the spec is acted on at once, and one of an annotation only after a second.
                    touch = {"spec": {"ttlSecondsAfterFinished": self.random.randrange(10**6, 10**7)}}
                    self.kube.patch("Job", metadata["name"], touch, metadata["namespace"])
                    woken.add(metadata["name"])
            time.sleep(0.05)

    def _note_new_pods(self):
        for each in self.kube.list("Pod", labels=_RUN_HOURS, fields=_LIVE):
            metadata = each["metadata"]
            if metadata["uid"] not in self._ends:
                self.rig.proxy.date(each)
                self._ends[metadata["uid"]] = each, self.now + int(metadata["labels"][_RUN_HOURS]) * HOUR
                if batch := self._held.get(metadata["labels"].get("job-name")):
                    batch.missing -= 1
                    self.tally.waits_h.append((self.now - batch.submitted) / HOUR)
        self._held = {name: batch for name, batch in self._held.items() if batch.missing}

    def _our_quotas(self):
        return self.kube.list("ResourceQuota", labels=f"cics.dev/shaping in ({','.join(self.teams)})")

    def _pass_hour(self):
        self.tick()
        # The operator looks at the clock five times a second.
        time.sleep(0.25)
        self._expect(self.limits_are_right, "no fault")
        self.tally.reasons.update(self.stage.status(name)["reason"] for name in self.teams)
        self.admit()

    def _suffer(self, fault):
        planned = {hour["start"]: hour["vcc"] for hour in self.stage.status(self.day_ahead)["curve"]}
        sampled = {name: self.rig.sampled_hours(name) for name in self.teams}

        def nothing_is_lost():
            for name, hours in sampled.items():
                assert fault in FORGETFUL or hours <= self.rig.sampled_hours(name), f"{name} lost history"
            for hour in () if fault in REPLANNING else self.stage.status(self.day_ahead)["curve"]:
                assert hour["vcc"] == planned.get(hour["start"], hour["vcc"]), "the day's plan changed"
            return True

        if fault in FORGETFUL:
            # The history file ends where the month begins, so DayAhead may have to learn again.
            self._good_reasons.add("InsufficientHistory")
        try:
            fault(self)
        except (AssertionError, KubeError) as error:
            self.tally.wrong.append(f"{self.now:%FT%H}, during {fault.__name__}: {error!r}")
        ended = time.monotonic()
        self._expect(self.limits_are_right, fault.__name__)
        self.tally.recoveries_s[fault.__name__].append(time.monotonic() - ended)
        self._expect(nothing_is_lost, fault.__name__)
        self.tally.reasons.update(self.stage.status(name)["reason"] for name in self.teams)
        self.admit()

    def _expect(self, check, after):
        try:
            eventually(check, 90, 0.15)
        except (AssertionError, LookupError, KubeError) as error:
            self.tally.wrong.append(f"{self.now:%FT%H}, after {after}: {error!r}")

    def limits_are_right(self):
        families = text_string_to_metric_families(self.rig.operator.fetch("/metrics")[1])
        metrics = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
        for name, teams in self.teams.items():
            assert 0 <= metrics["cics_last_pass_timestamp_seconds", name] - self.now.timestamp() < 3600, "no pass"
            status, quotas = self.stage.status(name), self.rig.quotas(name)
            assert status["reason"] in self._good_reasons, status["message"]
            shaping = status["phase"] == "Shaping"
            assert not shaping or status["curve"][0]["start"] == f"{self.now:%FT%TZ}", "the status is of another hour"
            # A namespace with overdue work has its limit lifted.
            overdue = metrics.get(("cics_findings", "Overdue", name), 0)
            assert quotas.keys() <= set(teams)
            assert len(quotas) == (len(teams) - overdue if shaping else 0), f"{name} has {len(quotas)} quotas"
            limits = {team: parse_quantity(quota["status"]["hard"]["requests.cpu"]) for team, quota in quotas.items()}
            assert limits == {team: metrics["cics_tenant_limit_units", name, team] for team in quotas}
            assert not shaping or sum(limits.values()) <= metrics["cics_budget_units", name] + 0.001
            for quota in quotas.values():
                left = datetime.fromisoformat(quota["metadata"]["annotations"][EXPIRES]) - self.rig.clock()
                assert timedelta(0) < left <= timedelta(minutes=10), f"a limit expires in {left}"
        return True

    def _wind_up(self):
        def unfinished():
            jobs = (each for team in self._all_teams() for each in self.kube.list("Job", team))
            return [each["metadata"]["name"] for each in jobs if not condition(each, "Complete")]

        with suppress(AssertionError):
            eventually(lambda: not unfinished(), 30, 0.5)
        self.tally.stranded = unfinished()
        for name in self.teams:
            self.kube.delete("ClusterShaping", name)
        with suppress(AssertionError):
            eventually(lambda: not self._our_quotas(), 30)
        self.tally.quotas_left += [quota["metadata"]["namespace"] for quota in self._our_quotas()]


def _room(quota):
    hard, used = (quota.get("status", {}).get(part, {}).get("requests.cpu") for part in ("hard", "used"))
    return parse_quantity(hard) - parse_quantity(used) if hard and used else 0
