"""Matplotlib figures. Each function draws on `ax`, or on a new pyplot figure, and returns the figure."""

from .report.curves import convergence, risk, trade_off
from .report.maps import actions, distribution, policy

__all__ = ["actions", "convergence", "distribution", "policy", "risk", "trade_off"]
