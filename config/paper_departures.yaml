# The two problems that miss their published errors under paper.yaml, each with the smallest
# departure from that protocol that is known to reach them. docs/paper.md has the figures.
name: paper_departures
include: paper.yaml
problems:
  - problems/burgers.yaml
  - problems/two_peaks.yaml

overrides:
  - problem: burgers
    settings:
      training: {optimizer: gauss_newton, pretrain_steps: 120, steps: 20, continuation: true}
  - {problem: two_peaks, settings: {training: {scaling: true}}}
