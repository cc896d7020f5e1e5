"""Branch and bound (Land and Doig, 1960), which closes the gap that the lower bound leaves.

The bound lets a policy see the running product, and lets it mix whole policies. A Markov policy can do
neither. root bounds all policies at once. tree removes the first freedom, by branching on the action at one
(time, state). regions removes the second, by cutting one rule's probabilities in two, which is spatial
branching (Horst and Tuy, "Global Optimization", 1996).

Both grow exponentially with the number of rules in doubt. merging adds up much of what branching would gain
at each of them, in work that grows only with their number. tightening narrows the ranges of the mean running
product, which works on all those rules at once, and range_tree branches on the ranges where it stalls. proof
decides which to do next, and target says what is to be shown.
"""
