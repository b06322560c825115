name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the last step installs from the clone's git URL
      - uses: actions/setup-python@v5
        with:
          python-version: | # Colab's, and then the oldest that is supported, which becomes python3
            3.13
            3.11
      - uses: mamba-org/setup-micromamba@v2 # for a small build of the oldest PyTorch
      - run: bash .ci/run
