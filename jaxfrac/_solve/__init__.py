"""The entry point, its warnings and its result."""
