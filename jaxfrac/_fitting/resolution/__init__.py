"""The solver's error inside a fit: measuring it, and refining it away."""
