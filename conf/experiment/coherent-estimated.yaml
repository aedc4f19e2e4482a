# Trained through the estimation error, for pilots of 1 to 100 mW.
pilots:
  power_w: 0.01
mix:
  power_db: [-5, 5]
  pilot_power_db: [-10, 10]
  cluster_size: [2, 6]
  aps: [16, 32]
trainer:
  max_steps: 4000
  validate_every: 500
optimizer:
  lr: 0.02
