"""Lower bounds by Lagrangian relaxation, on a grid of the running products."""
