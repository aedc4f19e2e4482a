# A testbed: single-antenna APs on a ceiling all serve every user, at about 40 dB a link.
model: room
aps: 42
users: 8
antennas: 1
cluster: strongest
cluster_size: 42
side_m: 8
ap_height_m: 3
user_height_m: 1.1
carrier_ghz: 2.4
power_w: 0.005
