"""Helpers that know nothing of solving: pytrees, safe numerics, checked parameters and `jit`."""
