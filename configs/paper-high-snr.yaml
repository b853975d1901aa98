# The instabilities that the paper reports for 128-QAM. They undo frames that were already
# decoded, so they show only when every frame runs every round.
modulation: 128qam
code: 4096
channel: rayleigh
channel_length: 7
early_exit: false
frames: 4096
published: random-128qam
ebn0: [20]
receiver:
  - {label: bp-ep*, name: bp-ep, turbo_iterations: 11, prior_variance_scale: 2, negate_mean: true}
  - {label: bp-ep, name: bp-ep, turbo_iterations: 11}
  - {label: d-fep 6/12, name: d-fep, window_before: 6, window_after: 12}
  - d-fep
  - d-ksep
