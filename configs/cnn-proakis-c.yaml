# Train the plain network of train/neural_baseline.py on Proakis C, from the repository's root.
plugin: [train.neural_baseline]
receiver: cnn
turbo_iterations: 3
modulation: qpsk
code: 4096
channel: proakis-c
ebn0: [6, 9]

proxy_code: 256
unrolled_iterations: 10
loss: posterior
steps: 3000
batch_size: 16
learning_rate: 0.005

validate_every: 500
validation_frames: 32
test_frames: 0

trainer:
  gradient_clip_val: 1.0
