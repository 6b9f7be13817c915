"""What the user states. No numerics here."""
