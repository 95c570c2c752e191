"""A model against the true flow, as solved on meshes that owe nothing to its own."""
