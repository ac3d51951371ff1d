"""The one form that every problem is brought to, and its scaling."""
