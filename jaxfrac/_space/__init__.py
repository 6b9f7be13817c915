"""Discretisations in space, behind the seam in `interface`."""
