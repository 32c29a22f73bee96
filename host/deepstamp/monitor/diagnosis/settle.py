"""Lets go of old symptoms, however long some other fault lasts, without changing any finding."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping

from ..findings import Finding
from .explain import faults_in, findings_of
from .symptom import SECOND, Symptom
from .watch import Watch

SETTLED = 600 * SECOND  # after which no symptom is taken up again, unless it says so
_NEAR = 60 * SECOND  # to where another begins or ends, which may yet be revised


def _touching(symptoms: Iterable[Symptom]) -> Callable[[Symptom], bool]:
    """A test of whether a symptom comes near the start or the end of any of these."""
    moments = sorted(moment for each in symptoms for moment in (each.start, each.end) if moment is not None)

    def touches(symptom: Symptom) -> bool:
        place = bisect_left(moments, symptom.start - _NEAR)
        return place < len(moments) and moments[place] <= (symptom.end or moments[place]) + _NEAR

    return touches


def settle(
    log: list[Symptom], silences: list[Symptom], watches: Mapping[str, Watch], now: int
) -> list[Finding]:
    """Takes out of `log` the faults that are long over, and returns their findings.

    A fault that goes on keeps only the old symptoms that decided its causes.
    """
    symptoms = [*log, *silences]
    fresh = {each for each in symptoms if each.end is None or now - each.end <= SETTLED + each.reopens}
    kept = fresh | {each for each in filter(_touching(fresh), symptoms) if not each.spent}
    over, deciding = [], set()
    for fault in faults_in(symptoms, watches, now):
        if kept.isdisjoint((*fault.deciding, *fault.extending, *fault.others)):
            over.append(fault)
            continue
        deciding.update(fault.deciding)
        ends = (each.end or 0 for each in fault.extending if each not in kept)
        fault.founder.reach = max([fault.founder.reach, *ends])
    kept |= deciding
    for each in log:
        each.spent = each not in kept
    log[:] = filter(_touching(kept), log)
    return findings_of(over)
