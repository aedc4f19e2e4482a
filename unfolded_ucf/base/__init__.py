"""What every room needs: errors, limits, settings, safe storage, the machine and the terminal."""
