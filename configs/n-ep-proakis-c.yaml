# Train n-ep on Proakis C: the recipe of n-ep-proakis-c. Muon needs torch 2.9 or later.
receiver: n-ep
turbo_iterations: 3
modulation: 64qam
code: 4096
channel: proakis-c
ebn0: [20.5, 23]

proxy_code: 1024
unrolled_iterations: 10
loss: posterior
steps: 4000
batch_size: 16
learning_rate: 0.015
optimizer:
  class_path: torch.optim.Muon
  init_args: {momentum: 0.9, weight_decay: 0.04, adjust_lr_fn: match_rms_adamw}

validate_every: 500
validation_frames: 64
test_frames: 0

trainer:
  gradient_clip_val: 1.0
  precision: bf16-mixed
