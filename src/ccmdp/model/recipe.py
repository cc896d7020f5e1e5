"""How a model that depends on parameters, or on the horizon, is built again for other values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    from .indexed_mdp import IndexedMDP


@dataclass(frozen=True, eq=False, kw_only=True)
class Recipe(ABC):
    """All that a source needs to build its model. It travels with the model, also to a sweep's workers.

    A subclass holds the source's contents and never its path, since a worker may not see the file.
    """

    values: Mapping[str, Any]
    """Each parameter that the model depends on. None is a value that a problem has yet to give."""

    follows_parameters: ClassVar[bool] = True
    """Whether a new problem's `parameters` replace values that the model already has.

    If not, the model keeps its own with a warning. `Problem.with_values` changes both in any case.
    """

    @property
    def formulas(self) -> list[str]:
        """The formulas in the model itself, which may read its columns."""
        return []

    @abstractmethod
    def build(self, horizon: int) -> IndexedMDP:
        """The checked model at `values`, or a ModelError."""

    def model(self, horizon: int) -> IndexedMDP:
        """The model at `values`, which carries this recipe."""
        return replace(self.build(horizon), recipe=self)
