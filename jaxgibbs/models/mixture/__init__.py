"""A mixture of multivariate normals."""
