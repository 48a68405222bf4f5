"""Builds csrc/ into plain shared libraries with ninja. Each is optional, and none links torch."""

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

CXX = os.environ.get("CXX", "c++")
CXX_FLAGS = "-std=c++17 -O3 -fPIC -fvisibility=hidden -fno-math-errno -fno-strict-aliasing"
AVX2 = "-mavx2 -mfma -mf16c"
CPU_BUILDS = {"portable": ""}
if platform.machine().lower() in ("x86_64", "amd64"):
    CPU_BUILDS |= {"avx2": AVX2, "avx512": f"{AVX2} -mavx512f -mavx512bw -mavx512vl -mavx512dq"}
NVCC = shutil.which("nvcc") or shutil.which(
    "nvcc", path=os.path.join(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "bin")
)
# PTX for Turing runs on every later GPU.
NVCC_FLAGS = (
    "-std=c++17 -O3 --fmad=false -shared -Xcompiler -fPIC,-fvisibility=hidden "
    "-gencode arch=compute_75,code=compute_75 -gencode arch=compute_80,code=sm_80"
)


def threads_flag() -> str:
    """Only Linux shares one OpenMP runtime with torch; elsewhere csrc/ starts its own threads."""
    probe = [*shlex.split(CXX), "-fopenmp", "-xc++", "-", "-o", os.devnull]
    source = b"#include <omp.h>\nint main() { return omp_get_max_threads(); }"
    if sys.platform == "linux":
        result = subprocess.run(probe, input=source, capture_output=True, check=False)
        return "-fopenmp" if result.returncode == 0 else "-pthread"
    return "-pthread"


def ninja_file(build: str, sources: list[str]) -> str:
    """The rules that make `library` from the sources."""
    paths = [str(Path(s).resolve()).translate({ord(c): "$" + c for c in "$ :"}) for s in sources]
    if build == "cuda":
        command = f"{shlex.quote(str(NVCC))} {NVCC_FLAGS} $in -o $out -MD -MF $out.d"
        rule = f"rule nvcc\n command = {command}\n depfile = $out.d\n"
        return f"{rule}build library: nvcc {paths[0]}\n"
    compiler = f"{CXX} {CXX_FLAGS} {threads_flag()} {CPU_BUILDS[build]}"
    lines = [
        f"rule cxx\n command = {compiler} -ffp-contract=$fuse -MD -MF $out.d -c $in -o $out",
        " depfile = $out.d",
        f"rule link\n command = {compiler} -shared $in -o $out",
        "build library: link " + " ".join(f"{i}.o" for i in range(len(paths))),
    ]
    for i, path in enumerate(paths):
        # The noise stream is defined without fused multiply-adds.
        fuse = "off" if path.endswith("noise.cpp") else "fast"
        lines.append(f"build {i}.o: cxx {path}\n fuse = {fuse}")
    return "\n".join(lines) + "\n"


class BuildWithNinja(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + ".so"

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
            (folder / "build.ninja").write_text(ninja_file(build, list(map(str, ext.sources))))
            subprocess.run([sys.executable, "-m", "ninja", "-C", str(folder)], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"adazeta: the {build} kernels were not built: {error}", file=sys.stderr)
            target.unlink(missing_ok=True)
            return False
        shutil.copy(folder / "library", target)
        return True


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


SOURCES = dict.fromkeys(CPU_BUILDS, sorted(str(path) for path in Path("csrc").glob("*.cpp")))
if NVCC:
    SOURCES["cuda"] = ["csrc/noise.cu"]

setup(
    ext_modules=[
        Extension(f"adazeta._lib.{build}", sources, optional=True)
        for build, sources in SOURCES.items()
    ],
    cmdclass={"build_ext": BuildWithNinja, "bdist_wheel": AnyPythonWheel},
)
