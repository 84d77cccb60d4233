"""Operators from voxels to vertices, and smoothing along the surface."""
