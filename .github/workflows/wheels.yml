# Builds every wheel on Linux, and uses each on its own system. It has not been run yet.
name: wheels
on:
  workflow_dispatch:
  push:
    tags: ["v*"]
permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.12"}
      - run: pip install build ninja setuptools ziglang && python tools/wheels.py
      - run: pip install dist/*manylinux*x86_64.whl llama-cpp-python
      - run: mv "$(python -m benchmarks.gguf_files 135M | tail -1)" dist/model.gguf
      - uses: actions/upload-artifact@v4
        with: {name: dist, path: dist}

  use:
    needs: build
    strategy:
      fail-fast: false
      matrix:
        include:
          - {os: ubuntu-24.04}
          - {os: ubuntu-24.04-arm}
          - {os: windows-2025}
          - {os: macos-15}
          # PyPI has no torch for these two.
          - {os: windows-11-arm, torch: "pip install torch --index-url https://download.pytorch.org/whl/cpu"}
          - {os: macos-15-intel, torch: "conda install --yes pytorch-cpu", conda: true}
    runs-on: ${{ matrix.os }}
    defaults:
      run:
        shell: bash -el {0}
    steps:
      - uses: actions/checkout@v4
        with: {sparse-checkout: tools}
      - uses: actions/download-artifact@v4
        with: {name: dist, path: dist}
      - if: ${{ !matrix.conda }}
        uses: actions/setup-python@v5
        with: {python-version: "3.12"}
      - if: ${{ matrix.conda }}
        uses: conda-incubator/setup-miniconda@v3
        with: {python-version: "3.12", miniforge-version: latest}
      - if: ${{ matrix.torch }}
        run: ${{ matrix.torch }}
      # First from dist/ alone, so that no package of this name elsewhere can be taken for it.
      - run: pip install --no-index --no-deps --find-links dist adazeta && pip install adazeta
      - run: adazeta doctor
      - run: python tools/try_install.py dist/model.gguf
