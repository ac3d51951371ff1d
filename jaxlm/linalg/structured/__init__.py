"""Constant block matrices whose layout allows a cheaper step."""
