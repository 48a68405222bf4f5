"""Where a model comes from: transformers' files, in a folder or on the hub, or a GGUF file. No
pickle is read, and any failure gets one message.
"""

from __future__ import annotations

import contextlib
import copy
import errno
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers.models.auto import modeling_auto

from adazeta.errors import InputError, RunError, first_line, is_out_of_memory, libraries_quiet
from adazeta.models import conversion
from adazeta.models.conversion import put_experts_back, split_off_experts, takes_separate_experts
from adazeta.models.gguf.config import is_mapped, read_config
from adazeta.models.gguf.file import MERGED_KEY, GGUFFile
from adazeta.models.gguf.model import load_from_file
from adazeta.models.gguf.tokenizer import Vocabulary
from adazeta.models.names import gated, gguf_path, is_on_the_hub
from adazeta.models.ollama import PREFIX, OllamaModel
from adazeta.models.structure import Head
from adazeta.runtime.files import for_the_shell
from adazeta.runtime.tensor_files import read_tensors
from adazeta.settings import ModelSettings


def _conversion_command(name: str) -> str:
    code = (
        "import sys, transformers as t; m, out = sys.argv[1:]; "
        "kind = getattr(t, (t.AutoConfig.from_pretrained(m).architectures or ['AutoModel'])[0]); "
        "kind.from_pretrained(m).save_pretrained(out); "
        "t.AutoTokenizer.from_pretrained(m).save_pretrained(out)"
    )
    return f'python -c "{code}" {for_the_shell(name)} {for_the_shell(Path(name).name)}-safetensors'


def _is_missing(name: str, error: Exception) -> bool:
    """transformers reports a failed download as an OSError, and so it does a name that is wrong."""
    return not Path(name).expanduser().exists() and (
        isinstance(error, OSError)
        or type(error).__module__.startswith(("huggingface_hub", "httpx"))
    )


@contextlib.contextmanager
def explaining_load_errors(name: str) -> Iterator[None]:
    """transformers and its formats raise errors of many types."""
    try:
        with libraries_quiet():
            yield
    except Exception as error:
        if (
            isinstance(error, InputError | RunError)
            or is_out_of_memory(error)
            or getattr(error, "errno", 0) == errno.ENOSPC
        ):
            raise
        text = str(error)
        if "gated repo" in text:
            raise gated(name) from None
        if "trust_remote_code" in text:
            cause = "it needs its own code to run. If you trust that, pass --trust-remote-code."
        elif "model.safetensors" in text and "no file named" in text.lower().replace(
            "a file", "no file"
        ):
            cause = (
                "it has no safetensors weights. Pickles (.bin, .pt) can run code, and are not "
                f"read. If you trust it, convert it once:\n{_conversion_command(name)}"
            )
        elif "does not recognize this architecture" in text:
            kind = re.search(r"model type `(.+?)`", text)
            cause = (
                f"transformers {transformers.__version__} does not know its type"
                f"{f', {kind[1]}' if kind else ''}. Try: pip install --upgrade transformers"
            )
        elif re.search(
            r"not supported|Unrecognized configuration class|Unknown quantization", text
        ):
            cause = f"it is of a kind that transformers does not load. ({first_line(error)})"
        elif isinstance(error, ImportError):
            cause = f"it needs a package that is not installed. ({first_line(error)})"
        elif _is_missing(name, error):
            cause = (
                "it is not a folder or a file here, and the hub does not give it. Check the name "
                f"and the network. ({first_line(error)})"
            )
        else:
            cause = f"a file is missing, cut short or not a model's. ({first_line(error)})"
        raise InputError(f"The model {name} cannot be loaded: {cause}") from None


def is_encoder(config: Any) -> bool:
    if config.is_encoder_decoder or getattr(config, "is_decoder", False):
        return False
    masked = config.model_type in modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES
    causal = any(name.endswith(("CausalLM", "LMHeadModel")) for name in config.architectures or ())
    return masked and not causal


def usual_head(config: Any) -> Head:
    return "seq2seq" if config.is_encoder_decoder else "masked" if is_encoder(config) else "causal"


def language_model(config: Any) -> Any:
    """The class that loads it. Of a multimodal model, the text path alone is used."""
    kind = config.model_type
    if is_encoder(config):
        return transformers.AutoModelForMaskedLM
    if config.is_encoder_decoder:
        if kind in modeling_auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES:
            return transformers.AutoModelForSeq2SeqLM
    elif kind in modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES or hasattr(config, "auto_map"):
        return transformers.AutoModelForCausalLM
    elif kind in modeling_auto.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES:
        return transformers.AutoModelForImageTextToText
    raise InputError(
        f"The model {config.name_or_path} is of type {kind}, which is not a language model: it "
        "neither continues a text, nor fills in a mask, nor turns one text into another."
    )


def load_tokenizer(source: object, **options: Any) -> Any:
    """A Tekken vocabulary is converted: Mistral's own tokenizer has no chat template to read."""
    tokenizer: Any = transformers.AutoTokenizer.from_pretrained(
        source, mistral_format=False, **options
    )
    if str(tokenizer.init_kwargs.get("vocab_file")).endswith("tekken.json"):
        # The conversion leaves out what Mistral's own tokenizer does with these two.
        tokenizer.bos_token, tokenizer.eos_token, tokenizer.add_bos_token = "<s>", "</s>", True
    return tokenizer


def require_language_model(config: Any) -> None:
    language_model(config)


def load_weights(source: str, config: Any, classes: int, head: Head | None, **options: Any) -> Any:
    def load(auto: Any, **more: Any) -> tuple[Any, list[str]]:
        model, info = auto.from_pretrained(
            source, use_safetensors=True, output_loading_info=True, **options, **more
        )
        return model, sorted(info["missing_keys"])

    if head != "classifier":
        model, missing = load(language_model(config))
    if head == "classifier" or (missing and is_encoder(config)):
        size = {} if classes in (0, config.num_labels) else {"num_labels": classes}
        auto = transformers.AutoModelForSequenceClassification
        model, missing = load(auto, ignore_mismatched_sizes=True, **size)
        inside = f"{model.base_model_prefix}."
        missing = [key for key in missing if key.startswith(inside) and ".pooler." not in key]
    if missing:
        raise InputError(f"The model {source} lacks {len(missing)} weights, such as {missing[0]}.")
    return model


def checked_name(name: str) -> str:
    """Check the name of a model that is no GGUF file."""
    path = Path(name).expanduser()
    if path.is_file():
        raise InputError(f"The model {path} is a file, and not a GGUF file. Give its folder.")
    if (path / "adazeta.json").exists():
        raise InputError(f"{path} holds adapters. Give it as --adapter, and its base as --model.")
    return str(path) if path.exists() else name  # on Windows, a hub name is no path


def build_skeleton(config: Any, trust_remote_code: bool) -> Any:
    """The model with no weights."""
    auto = language_model(config)
    with torch.device("meta"):
        return auto.from_config(copy.deepcopy(config), trust_remote_code=trust_remote_code)


@dataclass(frozen=True)
class Wanted:
    """What is asked of a model's weights."""

    classes: int
    head: Head | None
    dense: bool  # whether they must be floats that can be changed
    quantize: str | None
    dtype: torch.dtype = torch.float32  # chosen once the config has been read


class Source(ABC):
    @abstractmethod
    def config(self) -> Any: ...

    @abstractmethod
    def tokenizer(self) -> Any: ...

    @abstractmethod
    def files(self) -> list[Path]:
        """List the files that hold the weights."""

    @abstractmethod
    def stored_dtype(self) -> torch.dtype | None:
        """The type in which weights can be used where they lie in their files, if there is one."""

    def generation_config(self, config: Any) -> Any:
        return transformers.GenerationConfig.from_model_config(config)

    def quantized_bytes(self) -> dict[str, int] | None:
        """Return the bytes of each block and each other tensor, if they stay quantized in their
        files.
        """
        return None

    @abstractmethod
    def mapped(self, config: Any, wanted: Wanted) -> Any:
        """The model on the CPU, with its weights left in their files as far as they can be."""


class Folder(Source):
    def __init__(self, name: str, trust_remote_code: bool, revision: str | None = None) -> None:
        self.name, self.revision = checked_name(name), revision
        self.options: dict[str, Any] = {
            "trust_remote_code": trust_remote_code,
            "revision": revision,
        }

    def config(self) -> Any:
        config = transformers.AutoConfig.from_pretrained(self.name, **self.options)
        if isinstance(bits := getattr(config, "quantization", None), dict) and "group_size" in bits:
            raise InputError(
                f"The model {self.name} has MLX's quantized weights, which only MLX reads. Take "
                "the same model as a GGUF file, as in owner/repo:Q4_K_M, or in its original "
                "weights."
            )
        return config

    def tokenizer(self) -> Any:
        return load_tokenizer(self.name, **self.options)

    def generation_config(self, config: Any) -> Any:
        try:
            return transformers.GenerationConfig.from_pretrained(
                self.name, revision=self.revision or "main"
            )
        except OSError:  # a model need not have one
            return super().generation_config(config)

    def files(self) -> list[Path]:
        return conversion.weight_files(self.name, self.revision)

    def stored_dtype(self) -> torch.dtype | None:
        return conversion.stored_dtype(self.name, self.revision)

    def loaded(self, config: Any, wanted: Wanted, **options: Any) -> Any:
        """Load the model through transformers, with these options."""
        options = {"dtype": wanted.dtype, **self.options, **options}
        return load_weights(self.name, config, wanted.classes, wanted.head, **options)

    def _with_separate_experts(self, config: Any, wanted: Wanted) -> Any:
        """None if the checkpoint has none, or is not as `split_off_experts` expects."""
        skeleton = build_skeleton(config, self.options["trust_remote_code"])
        if wanted.head == "classifier" or not takes_separate_experts(skeleton):
            return None
        tensors = {
            k: v for file in self.files() for k, v in read_tensors(file, mapped=True)[0].items()
        }
        tensors, stacks = split_off_experts(tensors)
        if not stacks:
            return None
        options = {"config": config, "dtype": stacks[0].dtype, "output_loading_info": True}
        model, info = type(skeleton).from_pretrained(None, state_dict=tensors, **options)
        model.generation_config = self.generation_config(config)
        is_whole = not info["missing_keys"] and put_experts_back(model, stacks)
        return model if is_whole else None

    def mapped(self, config: Any, wanted: Wanted) -> Any:
        if wanted.quantize and (model := self._with_separate_experts(config, wanted)):
            return model
        return self.loaded(
            config, wanted, dtype=self.stored_dtype() or wanted.dtype, device_map="cpu"
        )


class GGUF(Source):
    def __init__(self, path: Path, ollama: OllamaModel | None = None) -> None:
        self.file, self.ollama = GGUFFile(path), ollama

    def config(self) -> Any:
        return read_config(self.file)

    def tokenizer(self) -> Any:
        vocabulary, template = Vocabulary(self.file), self.file.keys.get("tokenizer.chat_template")
        if self.ollama and not template:
            stops = [vocabulary.tokens[number] for number in vocabulary.end_tokens()]
            template = self.ollama.chat_template(stops)
        return vocabulary.tokenizer(template)

    def generation_config(self, config: Any) -> Any:
        found = super().generation_config(config)
        found.eos_token_id = Vocabulary(self.file).end_tokens() or None
        return found

    def files(self) -> list[Path]:
        return self.file.parts

    def stored_dtype(self) -> torch.dtype | None:
        return self.file.dtype if is_mapped(self.file) else None

    def quantized_bytes(self) -> dict[str, int] | None:
        if not (self.file.is_quantized and is_mapped(self.file)):
            return None
        sizes: dict[str, int] = {}
        for name, tensor in self.file.tensors.items():
            part = ".".join(name.split(".")[:2])
            sizes[part] = sizes.get(part, 0) + len(tensor.data)
        return sizes

    def mapped(self, config: Any, wanted: Wanted) -> Any:
        auto = language_model(config)
        if wanted.head == "classifier":
            auto = transformers.AutoModelForSequenceClassification
            config.num_labels = wanted.classes or config.num_labels
        dense = wanted.dense or wanted.quantize is not None
        model = load_from_file(self.file, config, auto, wanted.dtype, dense)
        model.generation_config = self.generation_config(config)
        model.adazeta_merged = self.file.keys.get(MERGED_KEY)
        return model


def source_of(settings: ModelSettings) -> Source:
    name, revision = settings.model, settings.revision
    if revision and (name.startswith(PREFIX) or not is_on_the_hub(name)):
        raise InputError(f"--revision is for a model on the hub, and {name} is on this machine.")
    with explaining_load_errors(name):
        if name.startswith(PREFIX):
            return GGUF((model := OllamaModel(name)).path, model)
        path = gguf_path(name, revision)
        return GGUF(path) if path else Folder(name, settings.trust_remote_code, revision)
