"""Laplace inversion: linear problems with steady coefficients, solved without stepping."""
