"""The noise in the data: its scale, its correlation and its outliers."""
