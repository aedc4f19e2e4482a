# The running example of Björnson et al.'s cell-free book, with uncorrelated fading.
model: cell_free_book
aps: 100
users: 40
antennas: 4
digital: true
side_m: 1000
wrap_around: true
ap_height_m: 11.5
power_w: 0.2
noise_dbm: -94
cluster: strongest
cluster_size: 8
