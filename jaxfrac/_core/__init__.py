"""Checks, failure codes and array helpers."""
