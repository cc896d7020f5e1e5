"""Branch and bound, which closes the gap that the lower bound leaves."""
