"""What the Triton kernels share: reading Rows, rounding, and the precision of a dot."""

import torch
import triton
import triton.language as tl


def dot_precision() -> str:
    """fp32 accuracy. Plain TF32, Triton's default, would drown the difference of two lanes."""
    return "ieee" if torch.version.hip else "tf32x3"


def has_fp16_dot(device: torch.device) -> bool:
    """Before sm_80 Triton uses no tensor cores, and a 16-bit tile of their size spills."""
    if torch.version.hip or triton.knobs.runtime.interpret:
        return True
    return torch.cuda.get_device_capability(device) >= (8, 0)


def no_spills(warps: int) -> dict[str, int]:
    """Launch options. Left to itself, ptxas spills to make room for more blocks."""
    most = {} if torch.version.hip else {"maxnreg": min(255, 65536 // (32 * warps))}
    return {"num_warps": warps, **most}


@triton.jit
def narrow(x: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """fp32 to `dtype`, to nearest even. bf16 is rounded by hand: the interpreter truncates."""
    if dtype == tl.bfloat16:
        bits = x.to(tl.uint32, bitcast=True)
        bits = tl.where(x == x, (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16, 0x7FC0)
        result = bits.to(tl.uint16).to(tl.bfloat16, bitcast=True)
    else:
        result = x.to(dtype)
    return result


@triton.jit
def _load_scaled(
    data: tl.tensor,
    scale: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    mask: tl.tensor,
    width: tl.constexpr,
) -> tl.tensor:
    values = tl.load(data + rows * width + columns, mask, other=0.0).to(tl.float32)
    if scale is not None:
        values *= tl.load(scale + rows)
    return values


@triton.jit
def read_rows(
    data: tl.tensor,
    scale: tl.tensor,
    bias: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    mask: tl.tensor,
    half: tl.tensor,
    width: tl.constexpr,
    PAIRED: tl.constexpr,
) -> tl.tensor:
    """The fp32 values of Rows at int64 `rows`, all in range, and `columns`, which `mask` covers."""
    first = rows
    if PAIRED:
        first = tl.where(rows < half, rows, rows - half)
    values = _load_scaled(data, scale, first, columns, mask, width)
    if bias is not None:
        values += tl.load(bias + columns, mask, other=0.0)
    if PAIRED:
        difference = _load_scaled(data, scale, first + half, columns, mask, width)
        values += tl.where(rows < half, difference, -difference)
    return values


@triton.jit
def power_of_two(top: tl.tensor) -> tl.tensor:
    """The scale of a row of Rows, from its largest values."""
    exponent = tl.max(top, 0).to(tl.int32, bitcast=True) & 0x7F800000
    return tl.maximum(exponent, 27 << 23).to(tl.float32, bitcast=True)  # 2^-100 at least


@triton.jit
def slots_of(run: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Load a run's source and target, as [1, 1]: the interpreter cannot mask by a scalar."""
    run += tl.zeros((1, 1), tl.int32)
    return tl.load(run + 2), tl.load(run + 3)
