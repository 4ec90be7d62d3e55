"""What every layer shares. Nothing here works with the two levels."""
