"""The few things that a lower layer offers users and a higher one does, such as `Policy.save`.

Imports point down, so the lower layer asks for them by name. `_wiring` says who provides each.
"""

from __future__ import annotations

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

PROVIDERS: dict[str, str] = {}
"""Each service's function, as "module:name". It is imported when first used."""


def service(name: str) -> Callable[..., Any]:
    """The function that provides a service."""
    return resolve_name(PROVIDERS[name])
