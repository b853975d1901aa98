# A link like an HF modem's at 2,400 Bd; it conforms to no standard. Two equal Rayleigh paths lie
# 5 symbols (about 2 ms) apart, with a spread of 1 Hz. A frame of nine blocks lasts 1.1 s.
modulation: 8psk
code: conv:171,133,rate=3/4,length=6912
preamble: 31
pilot_spacing: 256
channel: rayleigh
profile_db: [0, -200, -200, -200, -200, 0]
doppler: 3.0e-4
normalize: false
turbo_iterations: 3
frames: 600
ebn0: [10, 12, 14]
receiver:
  # The estimator knows how long the channel is, but not where its two paths lie.
  - {label: turbo EP, name: d-bep, estimator: &estimator {length: 6, doppler: 3.0e-4}}
  - {label: turbo LMMSE, name: lmmse, estimator: *estimator}
  - {label: turbo EP on pilots alone, name: d-bep,
     estimator: {length: 6, doppler: 3.0e-4, reestimate: false}}
  - {label: turbo EP told the channel, name: d-bep}
