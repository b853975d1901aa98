# Every receiver against the exact MAP detector: QPSK on Proakis C, the paper's settings.
modulation: qpsk
code: 4096
channel: proakis-c
frames: 1000
seed: 1
ebn0: [8, 8.25, 8.5, 8.75, 9]
receiver:
  - {name: bcjr, ebn0: [6.25, 6.5, 6.75]}
  - {name: lmmse, ebn0: [9.5, 9.75, 10, 10.25]}
  - {name: bep, ebn0: &late [8.5, 8.75, 9, 9.25, 9.5]}
  - {name: fep, ebn0: *late}
  - {name: bp-ep, ebn0: *late}
  - d-bep
  - d-fep
  - s-ep
  - s-ep2
