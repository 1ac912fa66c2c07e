# For conda and Binder. From this folder: conda env create -f environment.yml
name: lyapsr
channels:
  - conda-forge
dependencies:
  # Binder's repo2docker reads only "=" here, and would otherwise start from its own default.
  - python=3.11
  - charset-normalizer>=3.3
  - cloudpickle>=3
  - h5py>=3.11
  - ipywidgets>=8.1
  - joblib>=1.4
  - jupyterlab>=4.2
  - matplotlib>=3.9
  - numba>=0.60
  - numpy>=2.0
  - openpyxl>=3.1.3
  - pandas>=2.2.2
  - psutil>=5.9.4
  - scipy>=1.16
  - sympy>=1.14
  - tqdm>=4.66
  - xlrd>=2.0.1
  - pip
  - pip:
      # The solvers and Arb come as the wheels that lyapsr is tested with.
      - clarabel>=0.11
      - control>=0.10.2
      - gurobipy>=13
      - highspy>=1.9
      - npTDMS>=1.9
      - PySCIPOpt>=5.6
      - pysindy>=2.1
      - python-flint>=0.9
      - --editable .
