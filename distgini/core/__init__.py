"""What every other package may use: errors, limits, the console, and shared types."""
