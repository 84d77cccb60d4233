"""The command line: options in, one settings value, progress and an exit code out."""
