"""What the two commands share with the library: a run's settings, and its result files."""
