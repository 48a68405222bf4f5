#!/usr/bin/env bash
# `make test-windows`: install the Windows wheel under Wine, and use it. It needs wine and micromamba.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${1:-python} home=$PWD/build/windows
export WINEPREFIX=$home/wine WINEDEBUG=-all

"$python" tools/wheels.py win_amd64
[ -d "$home/python" ] || micromamba create --yes --quiet --prefix "$home/python" --platform win-64 \
  --channel conda-forge python=3.11 vc14_runtime ucrt
[ -d "$WINEPREFIX" ] || wine winecfg -v win10
# uv can resolve for another system, markers included. pip then fetches what it has named.
echo "torch==2.13.0" | "$python" -m uv pip compile --quiet --python-platform windows \
  --python-version 3.11 --output-file "$home/requirements.txt" pyproject.toml -
packages=$home/python/Lib/site-packages
for_windows() {
  "$python" -m pip install --quiet --no-compile --no-deps --platform win_amd64 --python-version 3.11 \
    --only-binary :all: --target "$packages" "$@"
}
[ -d "$packages/torch" ] || for_windows --requirement "$home/requirements.txt"
for_windows --upgrade dist/adazeta-*-win_amd64.whl

# Packages written in Rust need this one function of Windows, which Wine 8.0 lacks.
cat > "$home/random.c" <<'C'
int SystemFunction036(void*, unsigned long);
__declspec(dllexport) int ProcessPrng(void* to, unsigned long long size) { return SystemFunction036(to, size); }
C
"$python" -m ziglang cc -target x86_64-windows-gnu -shared "$home/random.c" -ladvapi32 \
  -o "$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll"

gguf=$("$python" -m benchmarks.gguf_files 135M | tail -1)
export WINEDLLOVERRIDES=ucrtbase=n,b KMP_AFFINITY=disabled  # torch needs both under Wine
export HF_HUB_DISABLE_SYMLINKS=1  # Wine says that it makes them, and does not
unset HF_HUB_ETAG_TIMEOUT  # a long one does not fit a Windows socket
wine "$home/python/python.exe" tools/try_install.py "Z:$gguf" < /dev/null 2>&1 | cat
