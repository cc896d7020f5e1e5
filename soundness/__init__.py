"""Judges ccmdp's claims on tiny random problems, in exact fractions. See docs/soundness.md.

`models`, `terms`, `criteria` and `cases` draw a problem from a seed. `histories`, `simplex` and `oracle`
work out what is true of it. `adapter` puts it to ccmdp through the public names, and only `handicap`
reaches further in. `judge` and `prices` compare the two.
"""
