"""The local search: proximal steps in policy space, from several starts."""
