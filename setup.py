"""Builds csrc/ into plain shared libraries with ninja. None links torch or Python.

The compiler is $CXX, or `c++`, or else Zig's, from PyPI. With $ADAZETA_PLATFORM set to one of
PLATFORMS, Zig builds that platform's wheel, on any host.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

# By a wheel's tag, Zig's target.
PLATFORMS = {
    "manylinux_2_28_x86_64": "x86_64-linux-gnu.2.28",
    "manylinux_2_28_aarch64": "aarch64-linux-gnu.2.28",
    "win_amd64": "x86_64-windows-gnu",
    "win_arm64": "aarch64-windows-gnu",
    "macosx_11_0_x86_64": "x86_64-macos.11.0",
    "macosx_11_0_arm64": "aarch64-macos.11.0",
}
PLATFORM = os.environ.get("ADAZETA_PLATFORM")
CXX_FLAGS = "-std=c++17 -O3 -fPIC -fvisibility=hidden -fno-math-errno -fno-strict-aliasing -pthread"
AVX2 = "-mavx2 -mfma -mf16c"
CPU_BUILDS = {"portable": ""}
if (PLATFORM or platform.machine()).lower().endswith(("x86_64", "amd64")):
    CPU_BUILDS |= {"avx2": AVX2, "avx512": f"{AVX2} -mavx512f -mavx512bw -mavx512vl -mavx512dq"}
NVCC = shutil.which("nvcc") or shutil.which(
    "nvcc", path=os.path.join(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "bin")
)
# PTX for Turing runs on every later GPU.
NVCC_FLAGS = (
    "-std=c++17 -O3 --fmad=false -shared -Xcompiler -fPIC,-fvisibility=hidden "
    "-gencode arch=compute_75,code=compute_75 -gencode arch=compute_80,code=sm_80"
)
quoted = subprocess.list2cmdline if os.name == "nt" else shlex.join


def own_compiler() -> str | None:
    """On Windows, what is installed takes other flags. On a Mac, `c++` may only offer itself."""
    compiler = os.environ.get("CXX") or (None if os.name == "nt" else shutil.which("c++"))
    if PLATFORM or not compiler:
        return None
    works = subprocess.run(f"{compiler} --version", shell=True, capture_output=True, check=False)
    return None if works.returncode else compiler


def zig() -> str:
    target = ["-target", PLATFORMS[PLATFORM]] if PLATFORM else []
    return quoted([sys.executable, "-m", "ziglang", "c++", *target, "-mcpu=baseline", "-s", "-w"])


def ninja_file(build: str, sources: list[str]) -> str:
    """The rules that make `library.so` from the sources."""
    paths = [str(Path(s).resolve()).translate({ord(c): "$" + c for c in "$ :"}) for s in sources]
    if build == "cuda":
        command = f"{quoted([str(NVCC)])} {NVCC_FLAGS} $in -o $out -MD -MF $out.d"
        rule = f"rule nvcc\n command = {command}\n depfile = $out.d\n"
        return f"{rule}build library.so: nvcc {paths[0]}\n"
    compiler = f"{own_compiler() or zig()} {CXX_FLAGS}"
    flags = f"{CPU_BUILDS[build]} -ffp-contract=$fuse -MD -MF $out.d"
    lines = [
        f"rule cxx\n command = {compiler} {flags} -c $in -o $out",
        " depfile = $out.d",
        f"rule link\n command = {compiler} -shared $in -o $out",
        "build library.so: link " + " ".join(f"{i}.o" for i in range(len(paths))),
    ]
    for i, path in enumerate(paths):
        # The noise stream is defined without fused multiply-adds.
        fuse = "off" if path.endswith("noise.cpp") else "fast"
        lines.append(f"build {i}.o: cxx {path}\n fuse = {fuse}")
    return "\n".join(lines) + "\n"


class BuildWithNinja(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + ".so"  # ctypes takes that name on any system

    def run(self) -> None:
        built = [ext for ext in self.extensions if self.try_build(ext)]
        self.extensions = built
        if built and (self.inplace or self.editable_mode):
            self.inplace = True
            self.copy_extensions_to_source()

    def try_build(self, ext: Extension) -> bool:
        build = ext.name.rpartition(".")[2]
        folder = Path(self.build_temp, build)
        target = Path(self.build_lib, self.get_ext_filename(ext.name))
        folder.mkdir(parents=True, exist_ok=True)
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            rules = ninja_file(build, list(map(str, ext.sources)))
            (folder / "build.ninja").write_text(rules, encoding="utf-8")
            subprocess.run([sys.executable, "-m", "ninja", "-C", str(folder)], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            if PLATFORM:  # a wheel for others must be whole
                raise
            print(f"adazeta: the {build} kernels were not built: {error}", file=sys.stderr)
            target.unlink(missing_ok=True)
            return False
        shutil.copy(folder / "library.so", target)
        return True


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", PLATFORM or super().get_tag()[2]


SOURCES = dict.fromkeys(CPU_BUILDS, sorted(str(path) for path in Path("csrc").glob("*.cpp")))
if NVCC and not PLATFORM and os.name != "nt":
    SOURCES["cuda"] = ["csrc/noise.cu"]

if __name__ == "__main__":
    setup(
        ext_modules=[
            Extension(f"adazeta._lib.{build}", sources, optional=True)
            for build, sources in SOURCES.items()
        ],
        setup_requires=[] if own_compiler() else ["ziglang"],
        cmdclass={"build_ext": BuildWithNinja, "bdist_wheel": AnyPythonWheel},
        options={"build": {"build_base": f"build/{PLATFORM}"}} if PLATFORM else {},
    )
