"""The order of the steps. No numerics live here."""
