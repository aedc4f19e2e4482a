"""What all folders share: errors, limits, settings, arithmetic, storage, machine and terminal."""
