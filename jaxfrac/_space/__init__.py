"""Discretisation in space. Nothing here knows about time."""
