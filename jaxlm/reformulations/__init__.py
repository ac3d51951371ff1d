"""Complementarity as equations."""
