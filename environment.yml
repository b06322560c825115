# conda env create -f environment.yml
name: cgpu
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - numpy>=2.1
  - scipy>=1.15
  - numba>=0.61
  - scikit-learn>=1.6
  - threadpoolctl>=3.5
  - tqdm>=4.60
  - pip
  - pip:
      - -e .
  # For the cuda backend, also: conda install -c conda-forge cupy
