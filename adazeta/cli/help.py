"""How `--help` orders a command's flags, and the example that it ends in."""

# A flag is in the first group that names it.
GROUPS = {
    "to begin with": (
        "model train adapter data format output max_seconds max_memory resume dry_run system "
        "methods tasks seeds"
    ),
    "which rows": (
        "validation test mix train_rows validation_rows test_rows per_class limit shots data_dir"
    ),
    "how the rows are read": (
        "kind label_column input_columns labels prompt chat_template task max_length skip_empty "
        "encoding"
    ),
    "what is learned": "keep_general reward objective beta sft_weight",
    "how long, and how fast": "steps epochs batch_size lr weight_decay seed",
    "the adapters": "rank layers target_modules tensor_train bottleneck new_head",
    "other methods": "method recipe queries eps",
    "results": (
        "metric no_base json max_new_tokens eval_every save_every report_to loss_threshold "
        "keep_size overwrite"
    ),
    "the model and the machine": (
        "revision dtype quantize device device_map backend trust_remote_code"
    ),
}

EXAMPLES = {
    "train": "--model model.gguf --train chats.jsonl --output run",
    "eval": "--model model.gguf --adapter run --data test.jsonl",
    "predict": "--model model.gguf --adapter run --data new.csv --output answers.csv",
    "chat": "--model model.gguf --adapter run",
    "export": "--model model.gguf --adapter run --format merged-gguf --output tuned.gguf",
    "compare": "--model FacebookAI/roberta-base --task sst2 --output comparison",
    "report": "run other-run --output report.html",
    "doctor": "--benchmark",
}


def place_of(name: str) -> tuple[int, int, str]:
    """Return a setting's group's number, its place in that group, and the group's title."""
    groups = [(at, names.split(), title) for at, (title, names) in enumerate(GROUPS.items())]
    return next((at, names.index(name), title) for at, names, title in groups if name in names)
