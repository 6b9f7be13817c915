"""The one stepper, which joins time and space."""
