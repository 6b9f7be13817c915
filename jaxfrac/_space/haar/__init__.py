"""Haar wavelet collocation."""
