"""Files to arrays and back. Every foreign convention ends here."""
