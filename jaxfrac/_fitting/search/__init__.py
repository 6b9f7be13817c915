"""The objective of a fit, and the optimisers that minimise it."""
