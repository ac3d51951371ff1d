name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule: # A new release of JAX can break jaxlm without any change here.
    - cron: "17 5 * * 1"

jobs:
  all:
    runs-on: ubuntu-latest
    timeout-minutes: 240
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: | # The last is the default.
            3.13
            3.11
      - run: .ci/run
      - if: github.event_name == 'schedule'
        run: make test-all
