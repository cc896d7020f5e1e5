"""A problem as flat arrays, and the forward and backward passes that give values and gradients."""
