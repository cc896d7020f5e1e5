"""All compiled code, and all that touches Numba's insides.

Nothing here imports the rest of the package, and the records and constants that kernels read live here too.
So a digest of this folder identifies the compiled code, and serves as the key of its cache.

Compiling     jit (the decorators), compiler/, cache, lock, events, simd (vectors of doubles), threads
Shared        graph (transitions as flat arrays), averages, chosen
Passes        one_layer for a single term; lanes, forward and backward for all terms at once
Reduction     contested, for the cells at which a constraint matters
Local search  step, step_multipliers, purification
Lower bound   grid_layout, grid_backward, grid_forward, and depth_first for branch and bound
Tightening    chords, cutting_planes, and regrets for the merging of branches
Memory        axis, for policies that remember a number
Simulation    sampling

Throughout, t is an epoch, x a state, a an action's position among those of its state, a *pair* a state with
one of its actions, and o one outcome of a pair. `choice` and `mix` are the two arrays of a policy's `Rules`.
"""
