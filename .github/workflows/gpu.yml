name: GPU

on:
  workflow_dispatch:
    inputs:
      runner:
        description: The label of a Linux runner that has an NVIDIA GPU
        default: gpu
      cuda:
        description: The major version of CUDA
        type: choice
        options: ["13", "12"]

permissions:
  contents: read

jobs:
  gpu:
    runs-on: ${{ inputs.runner }}
    timeout-minutes: 90
    env:
      CUDA: cuda${{ inputs.cuda }}
      XLA_PYTHON_CLIENT_PREALLOCATE: "false"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make demo
      - if: inputs.cuda == '12' # the default wheel of Torch is built for CUDA 13, and cu126 has a faulty cuSOLVER
        run: .venv/bin/python -m pip install torch --index-url https://download.pytorch.org/whl/cu128
      - run: .venv/bin/python -m pip install -e ".[test,bench,$CUDA]" "jax[$CUDA]"
      - run: for backend in torch cupy jax; do .venv/bin/pss check --backend $backend --device cuda; done
      - run: make test
      - run: for backend in torch cupy jax; do make bench BACKEND=$backend DEVICE=cuda ARGS="-k test_device"; done
