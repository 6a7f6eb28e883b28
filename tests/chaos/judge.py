"""The verdict, from what the receivers got. Pure.

relayd's own record is asked two things only: whether a duplicate is marked, and whether a delivery
that never came is openly given up. Even then the receivers must bear the reason out.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.chaos.bulletins import Alert, Target
from tests.chaos.judge_actions import ActionEvidence, ActionJudge
from tests.chaos.judge_voice import VoiceEvidence, VoiceJudge
from tests.chaos.rules import Breach, Rule

# relayd's defaults
ATTEMPTS = {"email": 25, "fax": 3, "gts": 5, "sms": 3, "cap": 5, "wis2": 10, "webhook": 10}
KILLS_TO_SET_ASIDE = 8
OPEN = {"queued", "sending"}


class Claim(NamedTuple):
    """What relayd said of a country in its own words: in an SMS, a webhook or a CAP file."""

    serial: int
    to: Target
    country: str
    level: str | None
    state: str | None
    late: bool = False  # the copy says that it is not the newest


class Report(NamedTuple):
    """How a command ended, and what it printed of each delivery."""

    serial: int
    command: str
    status: int
    id: str
    deliveries: dict[Target, dict]


@dataclass
class Call:
    round: int
    number: str
    cut_off: bool = False  # a modem's last call before a kill


@dataclass
class Evidence:
    """What the receivers know."""

    copies: dict[Target, list[int]] = field(default_factory=lambda: defaultdict(list))  # in order
    claims: list[Claim] = field(default_factory=list)
    calls: list[Call] = field(default_factory=list)
    setbacks: Counter[tuple[int, str]] = field(default_factory=Counter)  # by round and channel
    refusals: Counter[tuple[int, str]] = field(default_factory=Counter)  # by round and mailbox
    # The alerts that came under each gateway's sequence number or heading.
    labels: dict[tuple[str, str], set[int]] = field(default_factory=lambda: defaultdict(set))
    ids: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))  # in mails and CAP
    reports: list[Report] = field(default_factory=list)
    voice: VoiceEvidence = field(default_factory=VoiceEvidence)
    actions: ActionEvidence = field(default_factory=ActionEvidence)


class Judge:
    def __init__(self, alerts: list[Alert], evidence: Evidence, records: dict):
        """`records` holds relayd's word on each delivery, by serial and target."""
        self._alerts = {alert.serial: alert for alert in alerts}
        self._evidence, self._records = evidence, records
        self._copies = Counter((n, to) for to, got in evidence.copies.items() for n in got)
        self._calls, self._events = defaultdict(list), defaultdict(list)
        for call in evidence.calls:
            self._calls[call.round, call.number].append(call)
        for alert in alerts:
            self._events[alert.event].append(alert)
        self._printed = Counter(
            (self._alerts[n].round, to[1]) for n, to in self._copies.elements() if n in self._alerts
        )
        self.tally = Counter()
        self._voice = VoiceJudge(
            alerts, evidence.voice, records, self.tally, evidence.actions.undone
        )
        self._actions = ActionJudge(alerts, evidence.actions, records, self.tally)

    def breaches(self) -> list[Breach]:
        found = [*self._deliveries(), *self._order(), *self._attempts(), *self._claims()]
        return found + self._voice.breaches() + self._actions.breaches()

    def breaches_of_hand_overs(self) -> list[Breach]:
        """The further rules for a site whose journal is whole and whose counters never wrap."""
        found = [breach for each in self._evidence.reports for breach in self._report(each)]
        self.tally[Rule.COMMAND.tested] += len(self._evidence.reports)
        self.tally[Rule.SHARED.tested] += len(self._evidence.labels)
        self.tally[Rule.TWINS.tested] += len(self._evidence.ids)
        for (gateway, label), serials in self._evidence.labels.items():
            if len(serials) > 1:
                alerts = " and ".join(str(self._alerts[n]) for n in serials)
                found.append(Breach(Rule.SHARED, f"the {gateway} got {alerts} as {label}"))
        for serial, ids in self._evidence.ids.items():
            if len(ids) > 1:
                found.append(Breach(Rule.TWINS, f"{self._alerts[serial]} came as {sorted(ids)}"))
        return found

    def _report(self, report: Report) -> Iterator[Breach]:
        alert = self._alerts[report.serial]
        about = f"{report.command} of {alert} gave status {report.status}"
        states = {each["state"] for each in report.deliveries.values()}
        failed = report.command != "cancel" and states - {"superseded"} != {"delivered"}
        if report.status != failed or (report.command != "cancel" and states & OPEN):
            yield Breach(Rule.COMMAND, f"{about} with deliveries {sorted(states)}")
        if (ids := self._evidence.ids.get(report.serial)) and report.id not in ids:
            yield Breach(Rule.COMMAND, f"{about} for {report.id}, but {sorted(ids)} went out")
        for to, said in report.deliveries.items():
            came = bool(self._copies[report.serial, to] or self._voice.keys(alert, to[1]))
            # An attempt of WIS2 writes the CAP file too.
            stopped = said["state"] == "cancelled" and not said["attempts"] and to[0] != "cap"
            if (said["state"] == "delivered" and not came) or (stopped and came):
                yield Breach(Rule.COMMAND, f"{about}, and {to[1]} was not {said['state']}")

    def _deliveries(self) -> Iterator[Breach]:
        for serial, to in self._copies:
            if serial not in self._alerts or to not in self._alerts[serial].targets:
                yield Breach(Rule.BROKEN, f"{to} got message {serial}, which was not meant for it")
        for alert in self._alerts.values():
            for to in alert.targets:
                copies, record = self._copies[alert.serial, to], self._record(alert, to)
                about = f"{alert} to {to[1]}: {copies} copies, and relayd says {record}"
                self.tally["deliveries"] += 1
                self.tally["received" if copies else record.get("state", "unrecorded")] += 1
                self.tally["received more than once"] += copies > 1
                self.tally[Rule.UNMARKED.tested] += copies > 1
                rule = Rule.GUESS_REMOVES if self._rests_on_a_guess(alert, to) else Rule.LOST
                self.tally[rule.tested] += 1
                if copies > 1 and not record.get("possible_duplicate"):
                    yield Breach(Rule.UNMARKED, about)
                if not copies and not self._excused(alert, to):
                    yield Breach(rule, about)

    def _rests_on_a_guess(self, alert: Alert, to: Target) -> bool:
        """Whether relayd has to guess at this message, or at a later one that may replace it."""
        later = (it for it in self._events[alert.event] if it.number > alert.number)
        is_followed = any(each.is_unreadable and to in each.targets for each in later)
        return is_followed or any(map(alert.is_guess_for, alert.states))

    def _record(self, alert: Alert, to: Target) -> dict:
        return self._records.get((alert.serial, to), {})

    def _excused(self, alert: Alert, to: Target) -> bool:
        """Nothing excuses an expiry: no receiver is away for that long."""
        channel, place = to[0], (alert.round, to[1])
        setbacks = self._evidence.setbacks[alert.round, channel]
        record = self._record(alert, to)
        match record.get("state"):
            case "cancelled":
                return alert.cancelled
            case "failed" if record.get("detail", "").startswith("set aside"):
                return self._evidence.setbacks[alert.round, "kills"] >= KILLS_TO_SET_ASIDE
            case "failed" if channel == "fax":
                return len(self._calls[place]) - self._printed[place] >= ATTEMPTS["fax"]
            case "failed":
                return bool(self._evidence.refusals[place]) or setbacks >= ATTEMPTS[channel]
            case "superseded" if channel == "fax" or alert.late or setbacks:
                # A message that relayd cannot read may not say what this one does.
                was_tried = record.get("attempts") != []
                return any(
                    self._copies[later.serial, to] or self._excused(later, to)
                    for later in self._events[alert.event]
                    if later.number > alert.number and to in later.targets
                    if was_tried or not later.is_unreadable
                )
        return False

    def _order(self) -> Iterator[Breach]:
        for to, serials in self._evidence.copies.items():
            if to[0] == "cap":
                continue  # files in a folder
            newest = {}
            for alert in filter(None, map(self._alerts.get, serials)):
                self.tally[Rule.ORDER.tested] += newest.get(alert.event, alert) is not alert
                if alert.number < newest.setdefault(alert.event, alert).number:
                    yield Breach(Rule.ORDER, f"{to[1]} got {alert} after {newest[alert.event]}")
                else:
                    newest[alert.event] = alert

    def _attempts(self) -> Iterator[Breach]:
        """A busy line cannot tell who called, so each alert also has a number to itself."""
        owed, unheard = Counter(), Counter()
        for alert in self._alerts.values():
            for to in alert.targets:
                owed[alert.round, to[1]] += 1 + alert.retries
                unheard[alert.round, to[1]] += self._record(alert, to).get("jobs_unheard", 0)
        for (round, number), calls in self._calls.items():
            whole = sum(not call.cut_off for call in calls) - unheard[round, number]
            self.tally["fax calls"] += len(calls)
            self.tally[Rule.FOURTH.tested] += whole >= ATTEMPTS["fax"] * owed[round, number]
            # Two engines that could not see each other have each counted only their own calls.
            merges = self._evidence.setbacks[round, "merges"]
            if whole > ATTEMPTS["fax"] * owed[round, number] + merges:
                detail = f"{number} had {whole} whole calls of {len(calls)} in round {round}"
                yield Breach(Rule.FOURTH, detail)

    def _claims(self) -> Iterator[Breach]:
        """A message speaks of its own time, or of what was known when it was accepted.

        A copy that says it is late may speak of any later time.
        """
        for claim in self._evidence.claims:
            if not (alert := self._alerts.get(claim.serial)):
                continue
            event = self._events[alert.event]
            later = [each.serial for each in event if claim.late and each.serial > alert.serial]
            newest = (
                max((each for each in event if each.serial <= then), key=lambda each: each.number)
                for then in (alert.serial, *later)
            )
            possible = alert, *newest
            true = [each.states.get(claim.country) for each in possible]
            rules = [Rule.UNTRUE]
            if any(each.is_guess_for(claim.country) for each in possible):
                true = [(None, None), (None, "in_effect"), *true]  # it gives no level
                rules = [Rule.GUESS_TOLD, Rule.GUESS_REASSURES]
            self.tally.update(["statements of relayd's own", *(each.tested for each in rules)])
            if (claim.level, claim.state) not in true:
                rule = rules[0] if claim.state == "in_effect" else rules[-1]
                yield Breach(rule, f"{alert}: {claim}, but it is {true[-1]}")
