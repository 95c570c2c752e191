"""The paper's Algorithm 1: the progressive PGD."""
