"""The problem that every precoder solves: posing it, its rates and its constraints."""
