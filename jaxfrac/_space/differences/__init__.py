"""Central finite differences."""
