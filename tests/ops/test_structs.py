import ctypes
import shutil
import subprocess

import pytest

from adazeta.ops import structs
from tests.support import ROOT


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_each_field_lies_where_the_compiler_puts_it():
    lines = ["#include <cstddef>", "#include <type_traits>", '#include "api.h"']
    for name, struct in vars(structs).items():
        if name.startswith("Az"):
            facts = [f"sizeof({name}) == {ctypes.sizeof(struct)}"]
            for field, kind in struct._fields_:
                is_double = f"std::is_same_v<decltype({name}::{field}), double>"
                facts.append(f"offsetof({name}, {field}) == {getattr(struct, field).offset}")
                facts.append(f"{is_double} == {int(kind is ctypes.c_double)}")
            lines += [f"static_assert({fact});" for fact in facts]
    command = ["c++", "-std=c++17", "-fsyntax-only", "-I", ROOT / "csrc", "-x", "c++", "-"]
    done = subprocess.run(command, input="\n".join(lines), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
