"""The cortex of one person or template, and its place on a standard mesh."""
