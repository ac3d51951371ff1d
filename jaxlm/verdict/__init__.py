"""Whether a point solves the user's problem. No method's own merit function has a say."""
