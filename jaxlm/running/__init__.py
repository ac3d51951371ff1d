"""From a checked request to a solution, for one instance or many."""
