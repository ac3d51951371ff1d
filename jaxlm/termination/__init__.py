"""Termination tests for roots and for fits, and certificates of infeasibility."""
