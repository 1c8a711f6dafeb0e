"""The one controller of recall: it sizes the audit, reads it, and says how much may be missed."""

from dataclasses import dataclass

_AUDITED_MISSES = 40  # an audit is sized to see this many at the target
_LEAST_AUDIT_ROWS, _MOST_AUDIT_ROWS = 1000, 100_000  # to see any misses; to bound its cost
_MOST_AUDITED_SHARE = 1 / 8  # of the rows, or the audit would be a second pass
_AIM = 0.55  # of the allowed misses: the rest is room for audit noise and moving components
_TIGHTEN, _RELAX = 2.0, 0.6  # times the margin; relaxing is the slower, as failing costs a pass
_LEAST_TIGHTENED = 1.4  # the margin after a failed audit
_LEAST_MARGIN, _LEAST_LUCKY_MARGIN = 0.1, 0.5  # after a clear audit, and after any other
_LENIENCE, _MOST_LENIENT = 15, 0.15  # times the allowed misses, and at most; the cost hardly rises
_HOPELESS_MARGIN = 16  # five failures in a row


@dataclass(frozen=True)
class Audit:
    """A sampler's answers against the exact ones, on some distinct rows."""

    recall: float = 1.0  # the share of nearest centres, or of posterior mass, that it found
    regret: float = 0.0  # what the misses cost, scaled so that it has the same limit as they do


@dataclass(eq=False)
class RecallControl:
    target: float
    margin: float = 1.0  # divides the misses that a planner aims for
    audits: int = 0
    is_lenient: bool = False  # for a step whose misses later passes will undo
    credit: float = 0.0  # misses that the earlier mini-batches of this pass have spared

    @property
    def allowed(self) -> float:
        """The share of answers that a step may miss."""
        strict = 1 - self.target
        return max(strict, min(_LENIENCE * strict, _MOST_LENIENT)) if self.is_lenient else strict

    @property
    def budget(self) -> float:
        """The share of answers that the next pass may miss, given how earlier plans fared."""
        return self.allowed / self.margin

    @property
    def wants_exact(self) -> bool:
        """Nothing may be missed, or more effort has not mended the recall."""
        return not self.allowed or self.margin > _HOPELESS_MARGIN

    def aim(self) -> float:
        """The share of a calibration sample's answers that a planner should let itself miss."""
        return _AIM * self.allowed / self.margin

    @property
    def full_audit(self) -> int:
        return round(min(_MOST_AUDIT_ROWS, _AUDITED_MISSES / max(1 - self.target, 1e-9)))

    @property
    def remembered_rows(self) -> int:
        """How many of the latest audited rows plan a step. Early on, they soon go out of date."""
        return _LEAST_AUDIT_ROWS if self.is_lenient else self.full_audit

    def audit_rows(self, distinct: int) -> int:
        most = max(_LEAST_AUDIT_ROWS, _MOST_AUDITED_SHARE * distinct)
        return round(min(self.full_audit, 2 * _LEAST_AUDIT_ROWS if self.is_lenient else most, most))

    def note_step(self, audit: Audit, ends_pass: bool) -> None:
        """The target holds for each pass, so its mini-batches share one allowance."""
        self.credit = 0.0 if ends_pass else self.credit + self.allowed - (1 - audit.recall)

    def review(self, audit: Audit, *, overshoots: bool) -> bool:
        """Whether the pass stands. A planner that `overshoots` may get a margin below one."""
        missed, least = max(1 - audit.recall, audit.regret), 1.0
        if overshoots:
            # A lucky audit must not cut the effort too far, so the lowest margins need a clear one.
            clear = missed < _AIM / 2 * self.allowed
            least = _LEAST_MARGIN if clear else min(_LEAST_LUCKY_MARGIN, self.margin)
        allowed = self.allowed + self.credit
        if missed > allowed:
            self.margin = max(_TIGHTEN * self.margin, _LEAST_TIGHTENED)
        elif missed < _AIM * self.allowed or (overshoots and not self.audits):
            self.margin *= _RELAX
        self.margin = max(least, self.margin)
        self.audits += 1
        return 1 - audit.recall <= allowed
