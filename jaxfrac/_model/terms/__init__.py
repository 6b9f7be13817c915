"""The terms of an equation beyond its derivatives and its transport, one kind to a file."""
