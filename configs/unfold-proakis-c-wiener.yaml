# The recipe of unfold-proakis-c.yaml with the Wiener equalizer, whose waterfall lies further up
# and whose steps cost more.
receiver: d-fep
turbo_iterations: 3
llr_clip: 5
modulation: 64qam
code: 4096
channel: proakis-c
ebn0: [23, 25.5]

trainable: [damping, variance_floor]
floor_mode: add
initial_floor: 1e-3

proxy_code: 1024
unrolled_iterations: 8
loss: last
steps: 100
batch_size: 12
learning_rate: 0.06

test_ebn0: [24, 25, 26, 27]
test_frames: 2000

trainer:
  gradient_clip_val: 1.0
