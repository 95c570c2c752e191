"""From the reduced problem to the functions that a model evaluates."""
