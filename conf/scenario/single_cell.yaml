# One digital AP on Rayleigh channels, where most work on WMMSE starts. Set snr_db for another SNR.
model: rayleigh
aps: 1
users: 16
antennas: 16
digital: true
snr_db: 20
