"""BIDS: finding the inputs, and naming and writing the outputs."""
