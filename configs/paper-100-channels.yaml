# A curve from only 100 channels, as the published ones are: its interval shows how far they
# can lie from the mean over all channels.
modulation: 64qam
code: 4096
channel: rayleigh
channel_length: 7
frames_per_channel: 10
frames: 1000
published: random-64qam
ebn0: [8, 9, 10, 11, 12, 13, 14, 15]
receiver:
  - {label: lmmse*, name: lmmse, prior_variance_scale: 2}
  - {label: d-bep, name: d-bep, ebn0: [8, 9, 10, 11, 12]}
