"""Discretisation in time. Nothing here knows how space is discretised."""
