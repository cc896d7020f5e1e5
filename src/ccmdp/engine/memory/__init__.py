"""Passes for a policy that remembers numbers: running totals, or the logarithms of running products.

Each remembered number is a dense axis, along which an outcome is a shift, so no product model is built.
Events are bits beside it. `catalogue` names what can be remembered. `axes` finds the totals' lattices,
`steps` fits a step where there is none, `nested` holds the addends that read other totals, and `events` the
bits. `space` lays all that out, as finely as `resolution` allows. `passes` puts terms on a space, and runs
over it. `plans` holds a policy by position, `evaluation` gives its exact value, and `tracker` follows it
through single episodes. `listing` spells a space out state by state, for the table of values.
"""
