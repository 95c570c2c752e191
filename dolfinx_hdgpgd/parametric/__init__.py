"""Parameters, and functions of them that are sums of products of one-dimensional curves."""
