"""The groups and tags of a distributed mesh, and the checks that they leave no geometry out."""
