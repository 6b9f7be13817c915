"""Meshes in time, as users state them and as steppers read them."""
