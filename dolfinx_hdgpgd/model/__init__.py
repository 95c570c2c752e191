"""A model's data, its queries and its file. None of it needs FEniCSx."""
