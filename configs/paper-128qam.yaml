# Panel (b) of the figure in arXiv:1902.01186, with a fresh channel for each frame.
modulation: 128qam
code: 4096
channel: rayleigh
channel_length: 7
llr_clip: 5
decoder_iterations: 100
turbo_iterations: 5
frames: 2000
published: random-128qam
ebn0: [9, 10, 11, 12, 13, 14]
receiver:
  # The seven curves as the authors' code runs them: it doubles the prior variance, and its
  # BP-EP negates the mean along with a negative variance.
  - {label: lmmse*, name: lmmse, prior_variance_scale: 2, ebn0: &linear [9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19]}
  - {label: bep*, name: bep, prior_variance_scale: 2}
  - {label: fep*, name: fep, prior_variance_scale: 2, ebn0: &wider [9, 10, 11, 12, 13, 14, 15, 16]}
  - {label: bp-ep*, name: bp-ep, turbo_iterations: 11, prior_variance_scale: 2, negate_mean: true,
     ebn0: *wider}
  - {label: d-bep*, name: d-bep, prior_variance_scale: 2}
  - {label: d-bep* T=3, name: d-bep, turbo_iterations: 3, prior_variance_scale: 2}
  - {label: d-fep*, name: d-fep, prior_variance_scale: 2, ebn0: *wider}
  # The same seven as the paper describes them.
  - {label: lmmse, name: lmmse, ebn0: *linear}
  - {label: bep, name: bep}
  - {label: fep, name: fep, ebn0: *wider}
  - {label: bp-ep, name: bp-ep, turbo_iterations: 11, ebn0: *wider}
  - {label: d-bep, name: d-bep}
  - {label: d-bep T=3, name: d-bep, turbo_iterations: 3}
  - {label: d-fep, name: d-fep, ebn0: *wider}
