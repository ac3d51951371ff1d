"""The one form that every problem is brought to, and the units in which it is well scaled."""
