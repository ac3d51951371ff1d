"""The loop that every method runs in, and the equations that it iterates on."""
