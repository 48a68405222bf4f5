"""The structs of csrc/api.h, field by field. A test compares their layouts with the compiler's."""

from ctypes import Structure, c_double, c_int64, c_uint64, c_void_p
from typing import Any

from adazeta.kernels.layout import MOST_LORAS, MOST_MATRICES


def _of(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class AzRows(Structure):
    _fields_ = (*_of(c_void_p, "data scale bias"), *_of(c_int64, "count width dtype paired"))


class AzHeads(Structure):
    _fields_ = (("data", c_void_p), *_of(c_int64, "lane_stride head_stride token_stride"))


class AzNoise(Structure):
    _fields_ = (
        *_of(c_void_p, "chunks coefficients source out"),
        *_of(c_int64, "n_chunks numel lane_stride lanes terms dtype"),
        ("seed", c_uint64),
        *_of(c_int64, "step query stochastic"),
        ("decay", c_double),
        ("threads", c_int64),
    )


class AzAdapter(Structure):
    _fields_ = (
        ("tensors", c_void_p * 14),
        ("modes", c_int64 * 12),
        *_of(c_int64, "bottleneck rank lanes lane_stride"),
        ("x", AzRows),
        ("out", c_void_p),
        *_of(c_int64, "out_dtype accumulate threads"),
    )


class AzRowwise(Structure):
    _fields_ = (
        *_of(AzRows, "x out"),
        ("weight", c_void_p),
        ("op", c_int64),
        ("eps", c_double),
        ("threads", c_int64),
    )


class AzRowwiseBackward(Structure):
    _fields_ = (
        *_of(AzRows, "x grad out"),
        ("weight", c_void_p),
        *_of(c_int64, "op accumulate"),
        ("eps", c_double),
        ("threads", c_int64),
    )


class AzLowRank(Structure):
    _fields_ = (
        *_of(c_void_p, "down up down_grad up_grad"),
        *_of(c_int64, "rank column width"),
        ("scale", c_double),
    )


class AzLora(Structure):
    _fields_ = (
        *_of(AzRows, "x y x_grad"),
        *_of(c_int64, "n_loras threads"),
        ("loras", AzLowRank * MOST_LORAS),
    )


class AzRotary(Structure):
    _fields_ = (
        ("x", AzRows),
        ("out", AzHeads),
        *_of(c_void_p, "cos sin q_norm k_norm"),
        *_of(c_int64, "tokens heads kv_heads dim"),
        ("eps", c_double),
        ("threads", c_int64),
    )


class AzRotaryBackward(Structure):
    _fields_ = (
        *_of(AzRows, "x out"),
        *_of(AzHeads, "q k v"),
        *_of(c_void_p, "cos sin q_norm k_norm"),
        *_of(c_int64, "heads kv_heads dim"),
        ("eps", c_double),
        ("threads", c_int64),
    )


class AzAttention(Structure):
    _fields_ = (
        *_of(AzHeads, "q k v"),
        *_of(c_void_p, "out log_sums segments"),
        *_of(c_int64, "n_segments shared_prefix lanes tokens heads kv_heads dim causal window"),
        *_of(c_double, "scale softcap"),
        ("threads", c_int64),
    )


class AzAttentionBackward(Structure):
    _fields_ = (("forward", AzAttention), ("grad", c_void_p), *_of(AzHeads, "q_grad k_grad v_grad"))


class AzWeights(Structure):
    _fields_ = (
        *_of(c_void_p, "data scales table order"),
        *_of(c_int64, "format block outputs inputs run_bytes first_row"),
    )


class AzDequantize(Structure):
    _fields_ = (
        ("weights", AzWeights),
        ("out", c_void_p),
        *_of(c_int64, "first rows dtype threads"),
    )


class AzIntegerMatmul(Structure):
    _fields_ = (
        *_of(c_void_p, "x out"),
        *_of(c_int64, "rows dtype transposed decoding bits count threads"),
        ("weights", AzWeights * MOST_MATRICES),
    )


class AzGroupedMatmul(Structure):
    _fields_ = (("each", AzIntegerMatmul), ("ends", c_void_p), ("experts", c_int64))


class AzConvolution(Structure):
    _fields_ = (
        *_of(c_void_p, "x weight states out runs"),
        *_of(c_int64, "n_runs lanes tokens channels taps threads"),
    )


class AzDeltaRule(Structure):
    _fields_ = (
        *_of(c_void_p, "qkv decay beta states out runs"),
        *_of(c_int64, "n_runs slots lanes tokens key_heads heads key_dim value_dim threads"),
    )


class AzDeltaRuleBackward(Structure):
    _fields_ = (
        ("forward", AzDeltaRule),
        *_of(c_void_p, "states_grad qkv_grad decay_grad beta_grad"),
    )


class AzMatmul(Structure):
    _fields_ = (
        *_of(c_void_p, "x weight out"),
        *_of(
            c_int64, "rows inputs outputs x_stride out_stride dtype transposed accumulate threads"
        ),
    )
