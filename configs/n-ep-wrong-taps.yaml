# Train n-ep-proakis-c further, on taps that the receiver knows with an error of -35 dB.
receiver: n-ep-proakis-c
modulation: 64qam
code: 4096
channel: proakis-c
estimation_error_db: -35
ebn0: [23, 28]

proxy_code: 1024
unrolled_iterations: 10
loss: posterior
steps: 300
batch_size: 16
learning_rate: 0.008
optimizer:
  class_path: torch.optim.Muon
  init_args: {momentum: 0.9, weight_decay: 0.04, adjust_lr_fn: match_rms_adamw}

validate_every: 150
validation_frames: 32
test_frames: 0

trainer:
  gradient_clip_val: 1.0
