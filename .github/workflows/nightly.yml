name: Nightly

on:
  schedule:
    - cron: "17 3 * * *"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  everything:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", jax: "jax", command: .ci/run }
          - { python: "3.12", jax: "jax==0.11.*", command: .ci/run }
          - { python: "3.13", jax: "jax", command: .ci/run }
          - { python: "3.11", jax: "jax", command: make test-floors }
    env:
      PIP_CONSTRAINT: ${{ github.workspace }}/constraints.txt
    steps:
      - uses: actions/checkout@v7
      - run: echo "${{ matrix.jax }}" > constraints.txt
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: ${{ matrix.command }}
