"""The ways to solve the damped system."""
