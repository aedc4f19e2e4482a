# A key that you set under `scenario` is never drawn.
aps: [8, 32]
cluster_size: [1, 8]
power_db: [-20, 10]
