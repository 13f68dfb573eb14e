name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  quick:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", jax: "jax" } # which resolves to 0.10, the oldest that is supported
          - { python: "3.12", jax: "jax==0.11.*" } # what the notebooks' install cell gets in Colab
          - { python: "3.13", jax: "jax" } # the newest
    env:
      PIP_CONSTRAINT: ${{ github.workspace }}/constraints.txt
    steps:
      - uses: actions/checkout@v7
      - run: echo "${{ matrix.jax }}" > constraints.txt
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: make lint test
