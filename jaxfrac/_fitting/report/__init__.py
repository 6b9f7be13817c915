"""What a fit found: errors, summary and plots."""
