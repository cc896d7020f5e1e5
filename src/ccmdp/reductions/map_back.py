"""How the standard form's objective c_0 maps back to the user's, where a reduction has bent it."""

from __future__ import annotations


class MapBack:
    """A rising function from c_0 to the objective that is minimized. This one changes nothing."""

    def objective(self, value: float) -> float:
        """The objective, given c_0."""
        return value

    def rate(self, value: float) -> float:
        """The change of c_0 for one unit of the objective, at this c_0."""
        return 1.0

    def room(self, value: float, units: float) -> float:
        """How far c_0 falls from this value when the objective falls by some units."""
        return units
