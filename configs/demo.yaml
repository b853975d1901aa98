# Linear against double EP turbo equalization, at the paper's 64-QAM setting.
receiver: [lmmse, d-ksep]
modulation: 64qam
code: 4096
channel: rayleigh
channel_length: 7
ebn0: [8, 9, 10, 11, 12]
frames: 512
