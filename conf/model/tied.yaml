# For ablations: all layers share their parameters.
tied: true
