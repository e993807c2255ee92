# The paper's problems, methods, tables and figures, with our training in place of its protocol.
name: paper_quick
include: paper.yaml

settings:
  network: {depth: 4, width: 14}
  training:
    optimizer: gauss_newton
    pretrain_steps: 100
    steps: 25
    redraw_every: 4
    scaling: true
    volume_weights: true
    continuation: true
  points: {background: 1000, adaptive: 1000}

# All three methods end with as many points.
overrides:
  - {method: fi, settings: {points: {adaptive: 250}}}
  - {method: rba, settings: {points: {background: 2000}}}
