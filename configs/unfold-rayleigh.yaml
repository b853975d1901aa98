# Learn the damping and the floors of d-bep on random 7-tap channels: the recipe of d-bep-rayleigh.
receiver: d-bep
turbo_iterations: 3
llr_clip: 5
modulation: 64qam
code: 4096
channel: rayleigh
channel_length: 7
ebn0: [8.5, 11]

trainable: [damping, variance_floor]
floor_mode: add
initial_floor: 1e-3

proxy_code: 2048
unrolled_iterations: 16
loss: last
steps: 250
batch_size: 6
learning_rate: 0.04

test_ebn0: [9, 10, 11]
test_frames: 2000

trainer:
  gradient_clip_val: 1.0
