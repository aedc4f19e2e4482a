"""Training with Lightning: mixtures, data, the module and its callbacks."""
