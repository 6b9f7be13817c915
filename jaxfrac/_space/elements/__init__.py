"""Spectral elements: a polynomial in each cell, joined by their fluxes."""
