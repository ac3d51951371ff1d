"""Sparse factorisations of any pattern, made on the host by qdldl and SciPy's SuperLU."""
