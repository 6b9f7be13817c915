"""Cell-centred finite volumes, on any number of axes."""
