"""The L1 and L2-1sigma schemes."""
