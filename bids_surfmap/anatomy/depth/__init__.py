"""Depth through layered tissue (Khan et al. 2011)."""
