"""Symmetric cones and friction cones, behind one interface."""
