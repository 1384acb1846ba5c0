"""What every package may use: array types, text, progress, and the base of all settings."""
