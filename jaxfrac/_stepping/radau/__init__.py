"""Radau convolution quadrature over a sum of rates, on a mesh or to a tolerance."""
