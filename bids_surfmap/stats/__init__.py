"""Models of time series and of groups. Everything here takes arrays."""
