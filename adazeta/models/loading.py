"""Loading a base model and its tokenizer, and previewing one without reading its weights."""

from __future__ import annotations

import atexit
import heapq
import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import torch
import transformers
from accelerate import dispatch_model, infer_auto_device_map
from accelerate.utils import get_balanced_memory, get_max_memory

from adazeta.errors import InputError
from adazeta.models import conversion, estimates, quantized
from adazeta.models.budget import Budget
from adazeta.models.estimates import INFERENCE, Placement, Workload
from adazeta.models.sources import (
    GGUF,
    Folder,
    Source,
    Wanted,
    build_skeleton,
    explaining_load_errors,
    is_encoder,
    require_language_model,
    source_of,
    usual_head,
)
from adazeta.models.stop_tokens import stop_tokens
from adazeta.models.structure import (
    POSITIONS_FOLLOW_PADDING,
    Head,
    default_heads,
    device_of,
    structure_of,
)
from adazeta.ops.backend import resolve
from adazeta.ops.mapped_files import WatchedFiles
from adazeta.ops.matmul import cpu_rates
from adazeta.runtime.files import cache_dir, scratch_folder
from adazeta.runtime.hardware import pick_device
from adazeta.runtime.memory import trim_heap
from adazeta.runtime.ranks import Ranks
from adazeta.settings import ModelSettings, size_in_bytes

logger = logging.getLogger(__name__)

_UNSTATED_POSITIONS = 32_768  # for a model whose config sets no limit
_USUAL_ROW = 2048  # tokens that memory is planned for, where the rows are not known


@dataclass(frozen=True)
class Loaded:
    model: Any
    tokenizer: Any
    head: Head
    max_length: int
    budget: Budget
    files: WatchedFiles = field(default_factory=WatchedFiles)  # those that hold its weights


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def fast_dtype(stored: torch.dtype, device: torch.device, backend: str) -> torch.dtype:
    """16 bits where they are faster, or where the checkpoint has no more and they are as fast."""
    if device.type == "cuda":
        with torch.cuda.device(device):
            native_bf16 = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if native_bf16 and stored != torch.float16 else torch.float16
    if device.type != "cpu":
        return stored if stored.itemsize == 2 else torch.float32

    def speedup(dtype: torch.dtype) -> float:
        rates, wide = cpu_rates(dtype, backend), cpu_rates(torch.float32, backend)
        ratios = {name: rate / max(wide.values()) for name, rate in rates.items()}
        # These two do fp32 arithmetic on either type: a gain there is a busy moment's noise.
        ratios["widened"] = min(ratios["widened"], 1.0)
        return max(1.0 if name == "native" else ratio for name, ratio in ratios.items())

    if speedup(torch.bfloat16) > 1.4:
        return torch.bfloat16
    return stored if stored.itemsize == 2 and speedup(stored) > 0.8 else torch.float32


def _choose_dtype(
    name: str, stored: object, device: torch.device, backend: str, fast_engine: bool = True
) -> torch.dtype:
    if name != "auto":
        named: torch.dtype = getattr(torch, name)
        return named
    if not fast_engine and device.type == "cpu":
        return torch.float32
    return fast_dtype(stored if isinstance(stored, torch.dtype) else torch.float32, device, backend)


def load_skeleton(settings: ModelSettings) -> Any:
    """The model's modules, on the meta device. No weight is read."""
    with explaining_load_errors(settings.model):
        return build_skeleton(source_of(settings).config(), settings.trust_remote_code)


def _longest(texts: Iterable[str], tokenizer: Any, limit: int) -> int:
    """Tokens of the longest row, going by the twenty with the most characters."""
    texts = (text[-32 * limit :] for text in texts)
    counts = (len(tokenizer.encode(t, verbose=False)) for t in heapq.nlargest(20, texts, key=len))
    return min(max(counts, default=_USUAL_ROW), limit)


def _spread(settings: ModelSettings, device: torch.device) -> dict[str, Any]:
    """accelerate's options. --max-memory bounds each GPU, or the CPU if there is none."""
    options: dict[str, Any] = {"device_map": settings.device_map}
    if settings.max_memory:
        room = max(size_in_bytes(settings.max_memory) - estimates.reserve(device), 1)
        bounded = range(torch.cuda.device_count()) or ["cpu"]
        options["max_memory"] = get_max_memory() | dict.fromkeys(bounded, room)
    folder = cache_dir() / "offload"
    folder.mkdir(parents=True, exist_ok=True)
    atexit.register((until_exit := ExitStack()).close)
    return options | {"offload_folder": str(until_exit.enter_context(scratch_folder(folder)))}


def _dispatched(model: Any, options: dict[str, Any]) -> Any:
    """A model that transformers has not loaded, spread as it would have spread it."""
    whole = {"no_split_module_classes": list(model._no_split_modules or ())}
    room = options.get("max_memory")
    if options["device_map"] != "sequential":
        room = get_balanced_memory(model, room, **whole)
    places = infer_auto_device_map(model, room, **whole)
    return dispatch_model(model, places, offload_dir=options["offload_folder"])


def _placed(
    source: Source,
    config: Any,
    skeleton: Any,
    wanted: Wanted,
    settings: ModelSettings,
    plan: Placement,
) -> Any:
    """The model, with its weights in their type and on their device."""
    device = pick_device(settings.device)
    if isinstance(source, Folder) and not _converts_by_tensor(skeleton, settings):
        options = _spread(settings, device) if settings.device_map else {"device_map": device}
        return source.loaded(config, wanted, **options)
    model = source.mapped(config, wanted)
    if settings.device_map:
        conversion.convert(model, wanted.dtype, torch.device("cpu"), None)
        return _dispatched(model, _spread(settings, device))
    files = source.files() if settings.quantize else []
    conversion.convert(model, wanted.dtype, device, settings.quantize, files, plan.streamed)
    return model


def _converts_by_tensor(skeleton: Any, settings: ModelSettings) -> bool:
    """Whether its weights can stay in their files until we convert each."""
    if getattr(skeleton.config, "quantization_config", None) or settings.device_map:
        return False
    mixes_types = skeleton._keep_in_fp32_modules or skeleton._keep_in_fp32_modules_strict
    return bool(settings.quantize) or (structure_of(skeleton) is not None and not mixes_types)


def _check(source: Source, config: Any, tokenizer: Any, settings: ModelSettings) -> None:
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise InputError(f"The model {settings.model} has no tokenizer files.")
    if settings.quantize and getattr(config, "quantization_config", None):
        raise InputError(f"The model {settings.model} is quantized already. Leave out --quantize.")
    if settings.quantize and source.quantized_bytes():
        logger.warning(
            "%s is quantized already, and --quantize rounds it again. Without that flag it is more "
            "accurate, and needs less memory to load.",
            settings.model,
        )


def _load(
    settings: ModelSettings,
    wanted: Wanted,
    dtype: str,
    texts: Iterable[str],
    ranks: Ranks,
    workload: Workload,
) -> tuple[Any, Any, Budget | None, WatchedFiles]:
    device, source = pick_device(settings.device), source_of(settings)
    resolve("noise", settings.backend, device)
    if settings.quantize:
        quantized.library()
    config = source.config()
    if getattr(config, "quantization_config", None):
        quantized.import_library_first()
    require_language_model(config)
    tokenizer = source.tokenizer()
    trim_heap()  # building a large vocabulary leaves tens of MB behind
    _check(source, config, tokenizer, settings)
    skeleton = build_skeleton(config, settings.trust_remote_code)
    known = structure_of(skeleton) is not None
    chosen = ranks.from_first(_choose_dtype(dtype, config.dtype, device, settings.backend, known))
    plan, was_spread = Placement(None, chosen), bool(settings.device_map)
    on_one_device = replace(settings, device_map=None)
    can_stream = known and not wanted.dense and _converts_by_tensor(skeleton, on_one_device)
    if can_stream and torch.cuda.device_count() < 2:  # streaming does what offloading would
        settings = on_one_device
    if not settings.device_map:
        stays = None if wanted.dense or settings.quantize else source.quantized_bytes()
        need = estimates.Need(
            *(skeleton, chosen, settings.quantize, stays, device),
            longest=_longest(texts, tokenizer, row_limit(settings.max_length, config)),
            can_stream=can_stream,
            stored_dtype=source.stored_dtype() if can_stream else None,
            may_change_dtype=dtype == "auto",
            may_exceed=was_spread,
            workload=workload,
        )
        limit = size_in_bytes(settings.max_memory) if settings.max_memory else None
        plan = estimates.plan(need, limit)
        plan = replace(plan, dtype=ranks.from_first(plan.dtype))
    # With no safetensors this fails, before transformers would ask a hub service to make some.
    files = WatchedFiles(source.files())
    model = _placed(source, config, skeleton, replace(wanted, dtype=plan.dtype), settings, plan)
    model.name_or_path = settings.model
    for tensor in model.parameters():  # no one else has a view, so the engine may free its pages
        tensor.adazeta_unshared = True
    return model, tokenizer, plan.budget, files


def device_for(settings: ModelSettings) -> torch.device:
    is_loaded = isinstance(settings.model, torch.nn.Module)
    return device_of(settings.model) if is_loaded else pick_device(settings.device)


def forecast_need(
    settings: ModelSettings, config: Any, longest: int, workload: Workload
) -> estimates.Need:
    """Find the memory need as `load_model` would, but open no file of weights except a GGUF."""
    skeleton, stays = build_skeleton(config, settings.trust_remote_code), None
    device = device_for(settings)
    if isinstance(settings.model, str):
        dtype = _choose_dtype(settings.dtype, config.dtype, device, settings.backend)
        stays = None if settings.quantize else source_of(settings).quantized_bytes()
    else:
        dtype = settings.model.dtype
    parts = skeleton, dtype, settings.quantize, stays, device, longest
    return estimates.Need(*parts, workload=workload)


def position_limit(config: Any) -> int | None:
    config = config.get_text_config()
    positions: int | None = getattr(config, "max_position_embeddings", None)
    if positions and config.model_type in POSITIONS_FOLLOW_PADDING:
        positions -= config.pad_token_id + 1
    return positions


def row_limit(max_length: int | None, config: Any) -> int:
    """The most tokens that a row may have."""
    limits = filter(None, (max_length, position_limit(config)))
    return min(limits, default=_UNSTATED_POSITIONS)


def load_model(
    settings: ModelSettings,
    classes: int = 0,
    *,
    dtype: str | None = None,
    head: Head | None = None,
    tokenizer: Any = None,
    texts: Iterable[str] = (),
    ranks: Ranks | None = None,
    dense: bool = False,
    workload: Workload = INFERENCE,
) -> Loaded:
    """`dtype` stands in for auto. An encoder with no head gets one of `classes` outputs.

    `texts` are the rows that it will read, for --max-memory. `dense` weights are floats that
    can be changed, even if they come from a GGUF file.
    """
    model, budget, files = settings.model, None, WatchedFiles()
    if isinstance(model, str):
        dtype = dtype if dtype and settings.dtype == "auto" else settings.dtype
        with explaining_load_errors(model), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(settings.seed)  # for a new head
            wanted = Wanted(classes, head, dense, settings.quantize)
            model, own_tokenizer, budget, files = _load(
                settings, wanted, dtype, texts, ranks or Ranks(), workload
            )
        tokenizer = tokenizer or own_tokenizer
    elif not isinstance(model, transformers.PreTrainedModel) or tokenizer is None:
        raise InputError(
            "model must be a name or a path, or a transformers model with a tokenizer."
        )
    elif settings.dtype not in ("auto", dtype_name(model.dtype)) or settings.device != "auto":
        raise InputError("A model that is loaded already keeps its dtype and device.")
    elif settings.quantize or settings.max_memory or settings.device_map:
        raise InputError(
            "quantize, max_memory and device_map apply as a model loads. Give its name."
        )
    if type(tokenizer).__name__ == "MistralCommonBackend":
        raise InputError("Load this tokenizer with AutoTokenizer's mistral_format=False.")
    head = "classifier" if default_heads(model) else usual_head(model.config)
    if len(tokenizer) > model.get_input_embeddings().num_embeddings + len(
        tokenizer.added_tokens_decoder
    ):
        raise InputError("The tokenizer has more tokens than the model: it is another model's.")
    budget = budget or Budget.beside_weights(
        model.config, device_of(model), quantized.is_quantized(model)
    )
    return Loaded(
        model, tokenizer, head, row_limit(settings.max_length, model.config), budget, files
    )


@dataclass(frozen=True)
class Preview:
    config: Any
    tokenizer: Any
    head: Head  # going by the config: a checkpoint may lack the head that it names
    stop_tokens: Sequence[int]  # at which its `generate` stops
    can_learn: Callable[[int], bool] = lambda token: True  # only the weights can say no

    @property
    def vocabulary(self) -> int:
        """How many tokens it has embeddings for."""
        return int(getattr(self.config.get_text_config(), "vocab_size", len(self.tokenizer)))

    @classmethod
    def of(cls, loaded: Loaded) -> Preview:
        model = loaded.model
        stops = stop_tokens(getattr(model, "generation_config", None))
        return cls(model.config, loaded.tokenizer, loaded.head, stops)


def _config(settings: ModelSettings) -> Any:
    with explaining_load_errors(settings.model):
        return source_of(settings).config()


def _has_classifier(config: Any) -> bool:
    return any(name.endswith("ForSequenceClassification") for name in config.architectures or ())


def head_outputs(settings: ModelSettings) -> list[str] | None:
    """The names of its classification head's outputs, if it has such a head."""
    if not isinstance(settings.model, str):
        config = getattr(settings.model, "config", None)
        if config is None or not default_heads(settings.model):
            return None
    else:
        config = None if isinstance(source_of(settings), GGUF) else _config(settings)
        if config is None or not _has_classifier(config):
            return None
    return [str(config.id2label[index]) for index in sorted(config.id2label)]


def preview(settings: ModelSettings, tokenizer: Any = None) -> Preview:
    config = _config(settings) if isinstance(settings.model, str) else settings.model.config
    require_language_model(config)
    if tokenizer is None:
        with explaining_load_errors(settings.model):
            tokenizer = source_of(settings).tokenizer()
    if isinstance(settings.model, str):
        stops = stop_tokens(source_of(settings).generation_config(config))
    else:
        stops = stop_tokens(getattr(settings.model, "generation_config", None))
    if not is_encoder(config):
        return Preview(config, tokenizer, usual_head(config), stops)
    kinds = config.architectures or ["MaskedLM"]
    masked = kinds[0].endswith(("MaskedLM", "PreTraining"))
    return Preview(config, tokenizer, "masked" if masked else "classifier", stops)
