"""Matplotlib figures. Each function draws on `ax`, or on a new pyplot figure, and returns the figure."""

from .report.curves import convergence, risk, trade_off
from .report.maps import actions, distribution, policy
from .report.totals import totals

__all__ = ["actions", "convergence", "distribution", "policy", "risk", "totals", "trade_off"]
