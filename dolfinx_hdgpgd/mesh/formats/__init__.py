"""The readers of mesh files, which all return `MeshArrays`."""
