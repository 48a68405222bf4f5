"""Messages and tools in any usual dialect, turned into OpenAI's form, which chat templates take.

The dialects are ShareGPT's, ms-swift's, Anthropic's, Gemini's and Bedrock's. A key or a part that
would be dropped is an error.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from adazeta.data.formats import names
from adazeta.data.formats.base import number_in, parsed, text_or_json
from adazeta.data.readers.table import RowError, cell_text, fold, is_blank, quoted
from adazeta.data.task import Message

_CALLING = "function_call", "tool_call"  # roles whose text is the assistant's call, in JSON
ROLES = {
    **dict.fromkeys(("human", "user", "prompter"), "user"),
    **dict.fromkeys(("gpt", "assistant", "chatgpt", "model", "bot", "ai", *_CALLING), "assistant"),
    **dict.fromkeys(("tool", "observation", "function", "function_response", "ipython"), "tool"),
    **dict.fromkeys(("tool_response", "tool_result"), "tool"),
    "system": "system",
    "developer": "developer",
}
ROLE_KEYS, CONTENT_KEYS = ("role", "from", "speaker"), ("content", "value", "text", "parts")
CALL_KEYS, _KEPT_KEYS = ("tool_calls", "function_call"), ("name", "tool_call_id")
REASONING = ("reasoning_content", "reasoning", "thinking")
# Each mark on a turn, with the value that says that the turn is learned.
_MARKS = {
    **dict.fromkeys(("weight", "loss", "loss_mask", "loss_scale", "loss_weight"), 1),
    **dict.fromkeys(("train", "training", "trainable", "learn"), 1),
    "masked": 0,
}
# These say nothing that a model would read or write.
_SILENT = {"type", "model", "status", "cache_control", "cachecontrol", "eot", "ipython"}
_SILENT |= {"signature", "thoughtsignature", "thought_signature", "annotations", "citations"}
_KEYS = {*ROLE_KEYS, *CONTENT_KEYS, *CALL_KEYS, *_KEPT_KEYS, *REASONING, *_MARKS}

_TEXT_TYPES = "text", "input_text", "output_text"
_CALL_PARTS, _RESULT_PARTS = ("tooluse", "functioncall"), ("toolresult", "functionresponse")
_WRAPPED_PARTS = *_CALL_PARTS, *_RESULT_PARTS, "reasoningcontent"
_TYPES = *_TEXT_TYPES, "thinking", "redacted_thinking", "refusal", "tool_use", "tool_result"


def _is_empty(value: object) -> bool:
    return is_blank(value) or value in ([], {})


def _fields(item: object) -> dict[str, Any]:
    return {fold(key): value for key, value in item.items()} if isinstance(item, dict) else {}


def _filled(item: object) -> dict[str, Any]:
    """Arrow gives each part a null for every key that any other has."""
    return {key: value for key, value in _fields(item).items() if value is not None}


def _refuse_others(fields: Mapping[str, Any], known: set[str], what: str) -> None:
    for key in sorted(fields.keys() - known - _SILENT):
        if not (_is_empty(fields[key]) or names.BOOKKEEPING.fullmatch(key)):
            raise RowError(
                f"{what} has the key {quoted(key)}, which would be dropped. Remove that key. To "
                'keep a reply from being learned, give it "weight": 0.'
            )


def _text(value: object) -> str:
    return cell_text({"content": value}, "content")


def are_parts(content: object) -> bool:
    """Tell a reply's parts from a list that is itself the answer."""

    def is_part(fields: Mapping[str, Any]) -> bool:
        if "type" in fields:
            return fields["type"] in _TYPES or fields["type"] in ("image", "image_url", "audio")
        own = {key.replace("_", "") for key in fields.keys() - _SILENT - {"thought"}}
        return len(own) == 1 and own <= {"text", *_WRAPPED_PARTS}

    return isinstance(content, list) and any(map(is_part, map(_filled, content)))


def _call(call: object) -> dict[str, Any]:
    """Templates take the arguments as an object, and OpenAI's files have them as JSON text."""
    function = call.get("function") or call if isinstance(call, dict) else None
    if not isinstance(call, dict) or not isinstance(function, dict) or not function.get("name"):
        raise RowError('each of the tool_calls needs a function with a "name".')
    given = (function.get(key) for key in ("arguments", "input", "args", "parameters"))
    arguments = parsed(next(filter(None, given), {}))
    if not isinstance(arguments, dict):
        raise RowError(f"the arguments of {function['name']} in tool_calls are not a JSON object.")
    named = {"id": found} if (found := call.get("id") or call.get("toolUseId")) else {}
    described = {"name": function["name"], "arguments": arguments}
    return named | {"type": "function", "function": described}


def _result(fields: Mapping[str, Any]) -> Message:
    content = fields.get("content", fields.get("response"))
    if isinstance(content, list) and all(set(_filled(part)) == {"json"} for part in content):
        content = [{"text": text_or_json(part["json"])} for part in content]
    text = text_of(content) if are_parts(content) else text_or_json(content)
    call = next((fields[key] for key in ("tool_use_id", "tooluseid", "id") if key in fields), None)
    about = {"name": fields.get("name"), "tool_call_id": call}
    return {"role": "tool", "content": text} | {key: v for key, v in about.items() if v}


def _parts(content: Sequence[object], strict: bool) -> Iterator[tuple[str, Any]]:
    """Yield each part as ("text" | "thought", text), ("call", call) or ("result", message)."""
    for part in content:
        if not isinstance(part, dict):
            yield "text", _text(part)
            continue
        fields = _filled(part)
        kind = str(fields.get("type") or next((k for k in fields if k not in _SILENT), "text"))
        kind = "text" if kind == "thought" or ("text" in fields and "type" not in fields) else kind
        wrapped = part if "type" in fields else fields.get(kind)
        if kind in _TEXT_TYPES:
            if strict:
                _refuse_others(fields, {"text", "thought"}, "a part of a message")
            yield "thought" if fields.get("thought") else "text", _text(fields.get("text"))
        elif kind == "thinking":
            yield "thought", _text(fields.get("thinking"))
        elif kind == "reasoningcontent":
            yield "thought", _text(_fields(_fields(wrapped).get("reasoningtext")).get("text"))
        elif kind.replace("_", "") in _CALL_PARTS:
            yield "call", _call(wrapped)
        elif kind.replace("_", "") in _RESULT_PARTS:
            yield "result", _result(_filled(wrapped))
        elif kind != "cachepoint":
            raise RowError(
                f"a message has a part of type {quoted(kind)}. Only text, tool calls and their "
                "results are read."
            )


def text_of(content: object) -> str:
    """Join a content that may have only text: a system prompt's, or a tool's result's."""
    if isinstance(content, dict):
        content = next((v for key, v in _filled(content).items() if key in CONTENT_KEYS), content)
    if not isinstance(content, list):
        return _text(content)
    parts = list(_parts(content, strict=True))
    if other := next((kind for kind, _ in parts if kind != "text"), None):
        raise RowError(f"a system prompt or a tool's result holds a {other}, where text is needed.")
    return "\n".join(text for _, text in parts)


def _weight(fields: Mapping[str, Any], strict: bool) -> Message:
    weights = []
    for key in _MARKS if strict else ["weight"]:
        if (mark := fields.get(key)) is not None:
            if (number := {"true": 1, "false": 0}.get(fold(mark), number_in(mark))) not in (0, 1):
                raise RowError(f"a message has the {key} {quoted(mark)}, which must be 0 or 1.")
            weights.append(number == _MARKS[key])
    return {"weight": all(weights)} if weights else {}


def _messages(fields: Mapping[str, Any], strict: bool) -> Iterator[Message]:
    """One item may hold tools' results, which are messages of their own."""
    given = next((fold(fields[key]) for key in ROLE_KEYS if not is_blank(fields.get(key))), None)
    contents = [fields[key] for key in CONTENT_KEYS if key in fields]
    calls = parsed(fields.get("tool_calls") or fields.get("function_call"))
    if given in _CALLING and contents and not calls:
        calls, contents = parsed(contents[0]), [None]
    if given is None or not (contents or calls):
        raise RowError('each message needs a "role" and a "content".')
    if strict:
        _refuse_others(fields, _KEYS, "a message")
        given = given.rstrip(".:")
    role, content = ROLES.get(given, given), next((c for c in contents if c is not None), None)
    is_data = not (are_parts(content) or "parts" in fields or (calls and _is_empty(content)))
    if role in ("assistant", "tool") and is_data and (strict or isinstance(content, dict)):
        content = text_or_json(content)
    found: dict[str, list[Any]] = {"text": [], "thought": [], "call": [], "result": []}
    if isinstance(content, list):
        for kind, part in _parts(content, strict):
            found[kind].append(part)
    else:
        found["text"] = [_text(content)]
    yield from found["result"]
    if found["result"] and not (found["text"] or found["call"]):
        return
    message: Message = {"role": role, "content": "\n".join(found["text"])}
    found["call"] += map(_call, calls if isinstance(calls, list) else [calls]) if calls else ()
    if found["call"]:
        message["tool_calls"] = found["call"]
    if any(found["thought"]):
        message[REASONING[0]] = "\n".join(found["thought"])
    message |= {key: _text(fields[key]) for key in REASONING if not is_blank(fields.get(key))}
    message |= {key: fields[key] for key in _KEPT_KEYS if fields.get(key)}
    yield message | _weight(fields, strict)


def messages_of(items: Sequence[object], strict: bool = True) -> list[Message]:
    """Unless `strict`, what is not understood is dropped, as it was in runs of formats 1 to 3."""
    messages: list[Message] = []
    for fields in (_fields(parsed(item)) for item in items):
        new = list(_messages(fields, strict))
        # ms-swift writes a reply's text, and each of its calls, as a message of its own.
        if fields.get("role") == "tool_call" and messages and messages[-1]["role"] == "assistant":
            last, (call,) = messages[-1], new
            if call.get("weight", True) != last.get("weight", True):
                raise RowError("a reply is marked to be learned only in part. Mark all of it.")
            last["tool_calls"] = [*last.get("tool_calls", ()), *call.get("tool_calls", ())]
        else:
            messages += new
    return messages


def _as_json_schema(value: Any) -> Any:
    """Gemini's schemas name their types in capitals, which other servers refuse."""
    if isinstance(value, list):
        return list(map(_as_json_schema, value))
    if not isinstance(value, dict):
        return value
    return {
        key: each.lower() if key == "type" and isinstance(each, str) else _as_json_schema(each)
        for key, each in value.items()
    }


def tools_of(items: Sequence[object], strict: bool = True) -> Iterator[dict[str, Any]]:
    for tool in map(parsed, items):
        if not isinstance(tool, dict):
            raise RowError("each of the tools must be a JSON object.")
        if declared := tool.get("functionDeclarations") or tool.get("function_declarations"):
            yield from tools_of(_as_json_schema(declared))
        elif "function" in tool:
            yield tool
        elif not strict:
            yield {"type": "function", "function": tool}
        elif not (own := dict(tool.get("toolSpec") or tool)).get("name"):
            raise RowError(f"the tool {quoted(json.dumps(tool, default=str))} has no name.")
        else:
            own.pop("type", None)
            if schema := own.pop("input_schema", None) or own.pop("inputSchema", None):
                own["parameters"] = parsed(schema.get("json", schema))
            yield {"type": "function", "function": own}
