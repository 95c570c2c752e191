"""The browser explorer: one page, made of the script and style here and a model's data."""
