"""Control a sampler's recall: size the audit, read it, and say how much a plan may miss.

A step's *leniency* multiplies the misses that the target allows. A lenient step is audited less.
"""

from dataclasses import dataclass

_AUDITED_MISSES = 40  # an audit is sized to see this many misses at the target
_LEAST_AUDIT_ROWS = 1000  # with fewer, it might see none
_MOST_AUDIT_ROWS = 100_000
_MOST_AUDITED_SHARE = 1 / 8  # auditing more of the rows would be a second pass
_AIM = 0.55  # a plan aims at this share of the allowed misses, since audits are noisy
_TIGHTEN, _RELAX = 2.0, 0.6  # these multiply the margin; it relaxes slowly, as failing costs a pass
_LEAST_TIGHTENED = 1.4  # the least margin after a failed audit
_LEAST_MARGIN = 0.1  # the least after an audit that missed far less than the aim
_LEAST_LUCKY_MARGIN = 0.5  # the least after one that may only have been lucky
_HOPELESS_MARGIN = 16  # five failures in a row pass this, and the sampler turns exact
_MOST_LENIENT_MISSES = 0.15  # twice as many raise the cost by 0.3%


@dataclass(frozen=True)
class Audit:
    """Compares a sampler's answers with the exact ones, on some distinct rows."""

    recall: float = 1.0  # the share of nearest centres, or of posterior mass, that it found
    regret: float = 0.0  # what the misses cost, scaled to have the same limit as their share


@dataclass(eq=False)
class RecallControl:
    """Holds a safety margin, which failed audits raise and good ones lower."""

    target: float
    margin: float = 1.0  # divides the misses that a planner aims for
    audits: int = 0  # how many have been reviewed
    credit: float = 0.0  # misses that the earlier mini-batches of this pass have spared

    @property
    def allowed(self) -> float:
        """Return the share of answers that the target lets a pass miss."""
        return 1 - self.target

    @property
    def wants_exact(self) -> bool:
        """Tell whether nothing may be missed, or more effort has not mended the recall."""
        return not self.allowed or self.margin > _HOPELESS_MARGIN

    def allowance(self, leniency: float) -> float:
        """Return the share of answers that a step may miss."""
        return max(self.allowed, min(leniency * self.allowed, _MOST_LENIENT_MISSES))

    def aim(self, leniency: float = 1) -> float:
        """Return the share of a calibration sample's answers that a plan should miss."""
        return _AIM * self.allowance(leniency) / self.margin

    def audit_rows(self, distinct: int, leniency: float = 1) -> int:
        """Return how many of so many distinct rows a whole pass should audit."""
        most = max(_LEAST_AUDIT_ROWS, _MOST_AUDITED_SHARE * distinct)
        if leniency > 1:
            most = min(most, 2 * _LEAST_AUDIT_ROWS)
        return round(min(self._full_audit, most))

    def remembered_rows(self, is_early: bool) -> int:
        """Return how many of the latest audited rows should plan the next step.

        Early on they soon go out of date: with a long memory, rows met a sixth more centres.
        """
        return _LEAST_AUDIT_ROWS if is_early else self._full_audit

    @property
    def _full_audit(self) -> int:
        return round(min(_MOST_AUDIT_ROWS, _AUDITED_MISSES / max(self.allowed, 1e-9)))

    def review(self, audit: Audit, *, overshoots: bool, leniency: float = 1) -> bool:
        """Adjust the margin, and tell whether the step stands or must be repeated.

        A planner `overshoots` if it finds more than it aims for, and may get a margin below one.
        Without that, `buckets` met a quarter more centres at large k.
        """
        allowance = self.allowance(leniency)
        missed = max(1 - audit.recall, audit.regret)
        if not overshoots:
            least_margin = 1.0
        elif missed < _AIM / 2 * allowance:
            least_margin = _LEAST_MARGIN
        else:
            least_margin = min(_LEAST_LUCKY_MARGIN, self.margin)

        if missed > allowance + self.credit:
            self.margin = max(_TIGHTEN * self.margin, _LEAST_TIGHTENED)
        elif missed < _AIM * allowance or (overshoots and not self.audits):
            self.margin *= _RELAX
        self.margin = max(least_margin, self.margin)
        self.audits += 1
        return 1 - audit.recall <= allowance + self.credit

    def carry_over(self, audit: Audit, leniency: float, ends_pass: bool) -> None:
        """Pass on the misses that a step has spared, since the target holds for a whole pass.

        Without this, noisy audits of mini-batches made rows meet a ninth more centres.
        """
        if ends_pass:
            self.credit = 0.0
        else:
            self.credit = self.credit + self.allowance(leniency) - (1 - audit.recall)
