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

overrides:
  # All three methods end with as many points.
  - {method: fi, settings: {points: {adaptive: 250}}}
  - {method: rba, settings: {points: {background: 2000}}}
  # On the paper's mesh, the grown shock fills the cells that RecAD keeps, and its birth gets none.
  - {problem: burgers, settings: {mesh: {cells: 200}}}
