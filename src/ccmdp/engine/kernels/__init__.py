"""All compiled code, and all that touches Numba's insides."""
