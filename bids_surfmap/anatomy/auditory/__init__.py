"""Auditory regions from the folding pattern (Engel, Brechmann and Toennies)."""
