# Train on the scenario alone.
parts: {}
