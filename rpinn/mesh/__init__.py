"""Simplex meshes in any dimension. This package knows arrays, not networks."""
