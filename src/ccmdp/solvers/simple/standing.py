"""The incumbent of a search for a simple policy."""

from __future__ import annotations

from ..incumbent import Incumbent

_ROUNDING_AIMED_AT = 0.9  # just inside, so that the gap is reported as 0


class Standing(Incumbent):
    """Among finitely many policies the very best can be proved, so a proof aims at that while it is cheap."""

    exact_until = 0.0  # the count of work from which the gap that was asked for will do

    @property
    def aim(self) -> float:
        """The bound that a proof should reach. It never rises."""
        if self.best is None or self.run.work >= self.exact_until:
            return self.target
        return self.value - _ROUNDING_AIMED_AT * self.rounding

    @property
    def settled(self) -> bool:
        """Whether the aim is reached, or no policy is feasible."""
        return self.certificate is not None or (self.best is not None and self.bound >= self.aim)

    def inherit(self, unrestricted: Incumbent) -> None:
        """Take over what is proved of all policies."""
        self.certificate, self.unconstrained = unrestricted.certificate, unrestricted.unconstrained
        self.raise_bound(unrestricted.bound, unrestricted._margin)
