"""Private. A problem as flat arrays, and the compiled sweeps over them."""
