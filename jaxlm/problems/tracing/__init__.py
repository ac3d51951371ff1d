"""Turning a user's function into a function of flat vectors and explicit arrays."""
