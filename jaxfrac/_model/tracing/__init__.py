"""Functions as data, so that compiled programs can be reused safely."""
