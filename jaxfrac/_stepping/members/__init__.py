"""The members of a system on their grids, and what every implicit stepper does with them."""
