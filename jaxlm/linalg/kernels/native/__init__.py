"""The optional compiled kernels for a CPU: their C++ sources, and the calls to them."""
