# The paper's first ablation: the estimator's mesh against the number of adaptive points.
# It has the protocol of the second, and the `overrides` in that file's comment make it quick.
name: ablation_mesh
include: ablation_background.yaml

sweep:
  mesh.cells: [10, 30, 50, 70]
  points.adaptive: [25, 50, 100, 200]
