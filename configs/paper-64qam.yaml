# Panel (a) of the figure in arXiv:1902.01186, with a fresh channel for each frame.
modulation: 64qam
code: 4096
channel: rayleigh
channel_length: 7
llr_clip: 5
decoder_iterations: 100
turbo_iterations: 5
frames: 2000
published: random-64qam
ebn0: [7, 8, 9, 10, 11, 12]
receiver:
  # Two curves need the departures of the authors' code: it doubles the prior variance, and its
  # BP-EP negates the mean along with a negative variance.
  - {label: lmmse*, name: lmmse, prior_variance_scale: 2,
     ebn0: &linear [7, 8, 9, 10, 11, 12, 13, 14, 15, 16]}
  - {label: bp-ep*, name: bp-ep, turbo_iterations: 8, prior_variance_scale: 2, negate_mean: true,
     ebn0: &wider [7, 8, 9, 10, 11, 12, 13]}
  # All seven as the paper describes them.
  - {label: lmmse, name: lmmse, ebn0: *linear}
  - {label: bp-ep, name: bp-ep, turbo_iterations: 8, ebn0: *wider}
  - {label: fep, name: fep, ebn0: *wider}
  - {label: d-fep, name: d-fep, ebn0: *wider}
  - {label: bep, name: bep}
  - {label: d-bep, name: d-bep}
  - {label: d-bep T=3, name: d-bep, turbo_iterations: 3}
  # The paper does not state its Wiener window. The default here is 8 samples before and 14 after;
  # the published curves are met with 6 and 12.
  - {label: fep 6/12, name: fep, window_before: 6, window_after: 12,
     ebn0: &short [7, 8, 9, 10, 11]}
  - {label: d-fep 6/12, name: d-fep, window_before: 6, window_after: 12, ebn0: *short}
