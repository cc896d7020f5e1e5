"""Ready problems. `ccmdp example` writes the same ones as files to edit."""

from ._epidemic import epidemic
from ._maintenance import maintenance
from ._network import jensen_policy, network
from ._queue import queue
from ._reservoir import reservoir
from ._sepsis import sepsis

__all__ = ["epidemic", "jensen_policy", "maintenance", "network", "queue", "reservoir", "sepsis"]
