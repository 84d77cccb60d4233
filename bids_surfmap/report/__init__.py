"""Figures and HTML pages. Nothing here needs a display or OpenGL."""
