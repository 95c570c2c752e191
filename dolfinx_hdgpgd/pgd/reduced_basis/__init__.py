"""The default method: a goal-oriented reduced basis, by the weak greedy algorithm."""
