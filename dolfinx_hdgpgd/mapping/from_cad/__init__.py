"""The mapping that follows a geometry's constants."""
