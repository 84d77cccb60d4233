"""Meshes, voxel grids and what needs only those. Points are in scanner RAS mm."""
