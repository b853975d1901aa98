# The Proakis C curves of the authors' repository, github.com/gapsc-us/EP4IDD.
modulation: 64qam
code: 4096
channel: proakis-c
llr_clip: 3
decoder_iterations: 20
turbo_iterations: 3
frames: 2000
published: proakis-c-64qam
ebn0: [21, 22, 23, 24, 25]
receiver:
  # As the authors' code runs them: it doubles the prior variance, and its BP-EP negates the
  # mean along with a negative variance.
  - {label: lmmse* T=10, name: lmmse, turbo_iterations: 10, prior_variance_scale: 2,
     ebn0: &linear [22, 26, 30]}
  - {label: bep* T=3, name: bep, prior_variance_scale: 2}
  - {label: d-bep* T=3, name: d-bep, prior_variance_scale: 2}
  - {label: bp-ep* T=3, name: bp-ep, prior_variance_scale: 2, negate_mean: true,
     ebn0: &later [21, 22, 23, 24, 25, 26]}
  - {label: bep* T=10, name: bep, turbo_iterations: 10, prior_variance_scale: 2,
     ebn0: &long [20, 21, 22, 23]}
  - {label: d-bep* T=10, name: d-bep, turbo_iterations: 10, prior_variance_scale: 2, ebn0: *long}
  - {label: fep* T=10, name: fep, turbo_iterations: 10, prior_variance_scale: 2,
     ebn0: &windowed [20, 21, 22, 23, 24]}
  - {label: d-fep* T=10, name: d-fep, turbo_iterations: 10, prior_variance_scale: 2,
     ebn0: *windowed}
  - {label: bp-ep* T=10, name: bp-ep, turbo_iterations: 10, prior_variance_scale: 2,
     negate_mean: true, early_exit: false, ebn0: [20, 21, 22, 24, 26, 28, 30]}
  # With a shorter Wiener window; the default here is 6 samples before and 10 after.
  - {label: fep* 4/8, name: fep, turbo_iterations: 10, prior_variance_scale: 2,
     window_before: 4, window_after: 8, ebn0: &short [21, 22, 23, 24]}
  - {label: d-fep* 4/8, name: d-fep, turbo_iterations: 10, prior_variance_scale: 2,
     window_before: 4, window_after: 8, ebn0: *short}
  # As the paper describes them.
  - {label: lmmse T=10, name: lmmse, turbo_iterations: 10, ebn0: *linear}
  - {label: bep T=3, name: bep}
  - {label: d-bep T=3, name: d-bep}
  - {label: bp-ep T=3, name: bp-ep, ebn0: *later}
