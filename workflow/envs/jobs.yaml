# What the jobs run in under `--sdm conda`. rpinn's own code is that of the command that starts them.
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.15
  - pip
  - h5py>=3.11
  - jinja2>=3.1
  - matplotlib-base>=3.9.2
  - meshio>=5.3.5
  - numba>=0.61
  - numpy>=2.1
  - pillow>=10.0
  - pint>=0.24.4
  - psutil>=5.9
  - pydantic>=2.11
  - python-calamine>=0.3
  - pytorch>=2.4
  - pyvista>=0.47
  - pyyaml>=6.0
  - rich>=13.7
  - safetensors>=0.5
  - scipy>=1.15
  - sympy>=1.13
  - threadpoolctl>=3.5
  - pip:
      - chardet>=7.8
