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
    timeout-minutes: 30
    env:
      CUDA: cuda${{ inputs.cuda }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - if: inputs.cuda == '12' # the default wheel of Torch is built for CUDA 13, and cu126 has a faulty cuSOLVER
        run: python -m pip install torch --index-url https://download.pytorch.org/whl/cu128
      - run: python -m pip install -e ".[torch,pandas,sklearn,test-numpy,$CUDA]" "jax[$CUDA]"
      - run: make gpu-report PYTHON=python ARGS=--no-fallback
      - if: always()
        run: cat results/gpu-report.md >> "$GITHUB_STEP_SUMMARY"
      - if: always()
        uses: actions/upload-artifact@v4
        with:
          name: gpu-report
          path: results
