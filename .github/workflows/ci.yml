name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        cuda: [12, 13]
    steps:
      - uses: actions/checkout@v4
      - run: docker/build.sh ${{ matrix.cuda }}
      - run: cat results/report.md >> "$GITHUB_STEP_SUMMARY"
