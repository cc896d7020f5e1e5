"""Policies with memory: the problem whose state also holds the running products, so that only sums are left.

`walk` finds the reachable states, `model` builds their transitions, and `problem` carries the criteria over.
The map back is in the labels, which name the original state. `lifting` reads them to run a policy.
"""
