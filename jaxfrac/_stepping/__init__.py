"""Steppers, which turn an equation on a grid into saved values."""
