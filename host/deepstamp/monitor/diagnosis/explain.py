"""Finds the fewest faults that explain the symptoms, and keeps every cause that is still possible."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

from ...raw.folder import MASTER
from ..causes import ADVICE, Cause
from ..findings import Finding
from .outage import LONGEST_RESET
from .symptom import (
    HOST,
    LABEL_STEP,
    OUTPUTS,
    RECEIVER,
    SECOND,
    SOME_OUTPUT,
    Suspect,
    Suspects,
    Symptom,
    at,
    output_of,
)
from .watch import Watch

TOGETHER = 5 * SECOND  # streams can show one moment this far apart: queues delay, and locking takes time
_SHOWN = 17 * SECOND // 10  # by when a stream that is heard has shown that marks have stopped
_HOST_ADVICE = (
    "Every stream stopped at once: check that `record` is running, and the host's USB hub or network."
)


@dataclass(slots=True, eq=False)
class Fault:
    """Its symptoms are those that decided its suspects, those that only extended it, and others."""

    deciding: list[Symptom]
    suspects: Suspects
    start: int
    last: int
    lasts: bool
    cut: bool  # no stream has shown its end
    extending: list[Symptom] = field(default_factory=list)
    others: list[Symptom] = field(default_factory=list)

    @property
    def founder(self) -> Symptom:
        return self.deciding[0]

    def covers(self, moment: int) -> bool:
        return self.start - TOGETHER <= moment <= self.last + TOGETHER

    def borders(self, moment: int) -> bool:
        return min(abs(moment - self.start), abs(moment - self.last)) <= TOGETHER


def _may_hide(symptom: Symptom, suspect: Suspect) -> bool:
    if symptom.blinds or suspect in symptom.suspects or (symptom.slight and suspect in symptom.excuses):
        return True
    return suspect.cause == Cause.REFERENCE_CUT and symptom.shown > 0  # which needs the Clock Bias


class _Witness:
    """One stream's symptoms, to ask what it showed at a moment."""

    def __init__(self, watch: Watch, symptoms: Iterable[Symptom], now: int) -> None:
        self._watch, self._now = watch, now
        self._symptoms = sorted((each for each in symptoms if each.unit == watch.unit), key=lambda s: s.start)
        self._reach = list(accumulate((each.end or now for each in self._symptoms), max))

    def would_show(self, suspect: Suspect, seen_at: str) -> bool:
        unit = self._watch.unit
        if unit == seen_at or (seen_at, suspect.cause) == (MASTER, Cause.MASTER_RESET):  # it has said so
            return False
        if suspect.where in OUTPUTS:
            return unit != MASTER and output_of(unit) == suspect.where
        if suspect.cause == Cause.PULSE_STEP:  # the Master has no clock that is steady enough
            return unit != MASTER
        if suspect.where == RECEIVER:  # marks outlast a short trouble there, so only the Master sees it all
            return unit == MASTER or (seen_at != MASTER and suspect.cause != Cause.REFERENCE_CUT)
        return suspect.where == HOST or suspect.cause in (Cause.MASTER_OFF, Cause.MASTER_RESET)

    def denies(self, suspect: Suspect, moment: int) -> bool:
        first = self._watch.first
        if first is None or not first <= moment <= self._watch.heard - _SHOWN:
            return False
        return not any(_may_hide(each, suspect) for each in self._near(moment))

    def _near(self, moment: int) -> Iterator[Symptom]:
        for n in range(bisect_left(self._reach, moment - TOGETHER), len(self._symptoms)):
            symptom = self._symptoms[n]
            if symptom.start > moment + TOGETHER:
                return
            if (symptom.end or self._now) >= moment - TOGETHER:
                yield symptom


def _is_cut(symptom: Symptom, now: int) -> bool:
    """Whether its stream went blind while it lasted, or is silent now."""
    return symptom.cut or (symptom.end is None and 0 < symptom.shown < now - LONGEST_RESET)


def _last(symptom: Symptom, now: int) -> int:
    return symptom.end or (symptom.shown if _is_cut(symptom, now) else now)


def _possible(symptom: Symptom, witnesses: Sequence[_Witness], now: int) -> Suspects:
    """Without the faults that another stream would have shown too, and did not."""
    if symptom.proven:
        return symptom.suspects
    moments = symptom.start, symptom.end or max(symptom.start, min(_last(symptom, now), now - TOGETHER))
    undenied = tuple(
        suspect
        for suspect in symptom.suspects
        if not any(
            witness.would_show(suspect, symptom.unit) and any(witness.denies(suspect, m) for m in moments)
            for witness in witnesses
        )
    )
    return undenied or symptom.otherwise


def _rank(symptom: Symptom) -> int:
    """Causes are taken before what may be their effects."""
    if symptom.slight and symptom.excuses and not symptom.blinds:
        return 4
    if symptom.proven:
        return 3 if symptom.excuses else 0
    if symptom.unit == MASTER:
        return 1
    return 2 if len(symptom.suspects) == 1 and not symptom.excuses else 3


def _relays(symptom: Symptom, fault: Fault) -> bool:
    """Whether a Slave only repeats, with less detail, what the Master has shown of the receiver."""
    return (
        fault.founder.unit == MASTER != symptom.unit
        and bool(fault.founder.shown and symptom.shown and fault.suspects[0].cause)
        and all(each.where == RECEIVER for each in symptom.suspects)
    )


def _is_its_end(symptom: Symptom, own: Fault, fault: Fault) -> bool:
    """Whether a stream that showed no label before a step takes the step back for a lasting one."""
    return (
        symptom.proven
        and symptom.suspects == fault.suspects == LABEL_STEP
        and own.lasts
        and not fault.lasts
        and abs(own.start - fault.last) <= TOGETHER
        and all(each.unit != symptom.unit for each in (*fault.deciding, *fault.extending))
    )


def _joins(symptom: Symptom, own: Fault, fault: Fault) -> bool:
    """`own` is the fault that the symptom would be by itself."""
    shared = tuple(each for each in fault.suspects if each in own.suspects)
    again = symptom.unit == fault.founder.unit and symptom.suspects == fault.founder.suspects
    overlaps = own.start <= fault.last and fault.start <= own.last
    # Rare events show a cut reference late, and the oscillator's phase shows it at once.
    same = overlaps and fault.founder.suspects == symptom.suspects == at(RECEIVER, Cause.REFERENCE_CUT)
    # They can show a wrong label late, too.
    same |= overlaps and fault.founder.proven and symptom.proven and bool(shared)
    if (
        fault.founder.proven
        and not symptom.proven
        and not (fault.borders(own.start) or fault.borders(own.last))
    ):
        return False  # wrong labels stop the marks only as they begin and end
    if _is_its_end(symptom, own, fault):
        fault.others.append(symptom)
        return True
    ends = fault.cut and overlaps and not own.cut and symptom.shown > 0  # it shows how that one ended
    if not (same or (fault.covers(own.start) and (fault.covers(own.last) or (shared and (again or ends))))):
        return False
    before, role, relays = fault.suspects, fault.others, _relays(symptom, fault)
    if shared:
        fault.suspects = before if relays else shared
        if again or same or ends:
            fault.lasts = own.lasts or (fault.lasts and not ends)
            fault.cut = own.cut if own.last >= fault.last else fault.cut and not ends
            fault.last, role = max(fault.last, own.last), fault.extending
        if same and own.start < fault.start:
            fault.start, role = own.start, fault.deciding
    elif not relays and not any(each in symptom.excuses for each in fault.suspects):
        return False
    if symptom.slight and fault.founder.slight and symptom.suspects[0] in fault.founder.excuses:
        if any(each.where == symptom.unit for each in fault.suspects):  # either may be the other's effect
            fault.suspects += tuple(each for each in symptom.suspects[:1] if each not in fault.suspects)
    (role if fault.suspects == before else fault.deciding).append(symptom)
    return True


def _finding(fault: Fault) -> Finding | None:
    named = [(cause, where) for cause, where in fault.suspects if cause]
    if not named:
        return None
    (cause, where), causes = named[0], dict.fromkeys(cause for cause, _ in named)
    advice = [ADVICE[each] for each in causes]
    if (cause, where) == (Cause.USB_STALL, HOST):
        advice[0] = _HOST_ADVICE
    if fault.founder.detail and cause in [suspect.cause for suspect in fault.founder.suspects]:
        advice.insert(0, fault.founder.detail)
    if where in OUTPUTS:
        advice[0] = f"The Master's {where} is dark. {advice[0]}"
    unit = MASTER if where in (*OUTPUTS, SOME_OUTPUT) else where
    end = None if fault.lasts else fault.last
    return Finding(cause, tuple(causes)[1:], unit, fault.start, end, " ".join(advice))


def findings_of(faults: Iterable[Fault]) -> list[Finding]:
    return list(filter(None, map(_finding, faults)))


def faults_in(symptoms: Sequence[Symptom], watches: Mapping[str, Watch], now: int) -> list[Fault]:
    witnesses = [_Witness(watch, symptoms, now) for watch in watches.values()]
    faults: list[Fault] = []
    near: list[Fault] = []  # those that a symptom of this rank can still belong to
    coming: list[Fault] = []
    rank = -1
    for symptom in sorted((s for s in symptoms if not s.spent), key=lambda each: (_rank(each), each.start)):
        if rank != (rank := _rank(symptom)):
            near, coming = [], sorted(faults, key=lambda fault: -fault.start)
        last, lasts = _last(symptom, now), symptom.end is None or now - symptom.end < symptom.linger
        while coming and coming[-1].start - TOGETHER <= last:
            near.append(coming.pop())
        near = [fault for fault in near if symptom.start <= fault.last + TOGETHER]
        near.sort(key=lambda fault: (fault.suspects[0].cause is None, abs(fault.start - symptom.start)))
        suspects = _possible(symptom, witnesses, now)
        own = Fault([symptom], suspects, symptom.start, last, lasts, _is_cut(symptom, now))
        if not suspects or any(_joins(symptom, own, fault) for fault in near):
            continue
        # One silence in format `paper` can span several faults in a row.
        known = [
            f for f in near if f.founder.unit == MASTER != symptom.unit and f.suspects[0] in symptom.suspects
        ]
        opening, closing = ([f for f in known if f.covers(moment)] for moment in (symptom.start, last))
        if opening and closing and not set(opening) & set(closing):
            for fault in (*opening, *closing):
                fault.others.append(symptom)
            continue
        own.last = max(last, symptom.reach)
        faults.append(own)
        near.append(own)
    return faults
