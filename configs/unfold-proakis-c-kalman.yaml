# The recipe of unfold-proakis-c.yaml with the Kalman equalizer.
receiver: d-ksep
turbo_iterations: 3
llr_clip: 5
modulation: 64qam
code: 4096
channel: proakis-c
ebn0: [21.5, 24]

trainable: [damping, variance_floor]
floor_mode: add
initial_floor: 1e-3

proxy_code: 1024
unrolled_iterations: 8
loss: last
steps: 250
batch_size: 12
learning_rate: 0.06

test_ebn0: [22.5, 23, 23.5, 24, 24.5]
test_frames: 2000

trainer:
  gradient_clip_val: 1.0
