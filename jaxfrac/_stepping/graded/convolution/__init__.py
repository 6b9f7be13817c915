"""The terms that remember the past, and the history that they sum over."""
