# Learn every value of serial EP on Proakis C: the recipe of s-ep2-proakis-c.
receiver: {name: s-ep2, separate_iq: true}
turbo_iterations: 3
llr_clip: 5
modulation: 64qam
code: 4096
channel: proakis-c
ebn0: [21.5, 23.5]

trainable: [all]
floor_mode: add
initial_floor: 5e-3

# A sweep takes a Python step for each symbol, so short frames in large batches are cheapest.
proxy_code: 512
unrolled_iterations: 8
loss: last
steps: 160
batch_size: 96
learning_rate: 0.06

test_ebn0: [22.5, 23, 23.5]
test_frames: 2000

trainer:
  gradient_clip_val: 1.0
