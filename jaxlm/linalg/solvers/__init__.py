"""The ways to form and factor a Jacobian that users choose from."""
